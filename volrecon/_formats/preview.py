"""Three orthogonal slices of a volume as a PNG."""

import io
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from PIL.PngImagePlugin import PngInfo

from volrecon._errors import InputError
from volrecon._formats.location import Location, PathLike
from volrecon._formats.volume import AXES, Volume, open_volume
from volrecon._geometry import values

_PANEL, _GAP, _CAPTION, _FOOTER = 512, 16, 28, 64  # pixels
_PAPER, _INK = 24, 235
_AUTHOR = "volrecon preview"


def preview(volume: Volume | PathLike, output: PathLike, *, window: Any = None, at: Any = None) -> None:
    """Write three orthogonal slices of `volume` to the PNG file `output`, with a length scale and a grey scale.

    They pass through the middle, or through the point `at`, (z, y, x) in mm. `window` is the (low, high) attenuation
    shown as black and white. An earlier preview is replaced; any other file is not.
    """
    volume, target = volume if isinstance(volume, Volume) else open_volume(volume), Location.of(output)
    check_target(target)
    units = volume.record["units"]
    indices = [side // 2 for side in volume.shape] if at is None else _indices_at(volume, at)
    planes = [np.asarray(volume[(slice(None),) * axis + (index,)]) for axis, index in enumerate(indices)]
    low, high = usual_window(planes, units) if window is None else values.numbers("the window", window, "low, high")
    if low >= high:
        raise InputError(f"the window must run from low to high, not from {low:g} to {high:g}.")
    extents = np.multiply(volume.shape, volume.voxel_size)
    scale = _PANEL / extents.max()  # pixels a mm
    sides = np.maximum(1, np.round(extents * scale)).astype(int).tolist()
    page = Image.new("L", (3 * _PANEL + 4 * _GAP, _CAPTION + max(sides[:2]) + _FOOTER), _PAPER)
    draw, font = ImageDraw.Draw(page), ImageFont.load_default(15)
    for axis, plane in enumerate(planes):
        up, right = (other for other in range(3) if other != axis)
        grey = _grey(plane, low, high)
        left = _GAP + axis * (_PANEL + _GAP)
        page.paste(grey.resize((sides[right], sides[up]), Image.Resampling.BILINEAR), (left, _CAPTION))
        position = volume.origin[axis] + indices[axis] * volume.voxel_size[axis]
        draw.text((left, 6), f"{AXES[axis]} = {position:.4g} mm   ({AXES[right]} right, {AXES[up]} up)", _INK, font)
    _draw_scales(page, font, scale, low, high, units)
    _save(page, target)


def write_contact_sheet(slices: list[NDArray], captions: list[str], target: Location) -> None:
    """Slices of one size, three abreast, in one window."""
    window, font, side = usual_window(slices), ImageFont.load_default(15), max(256, len(slices[0]))
    page = Image.new("L", (3 * (side + _GAP) + _GAP, -(-len(slices) // 3) * (side + _CAPTION) + _GAP), _PAPER)
    for number, (plane, caption) in enumerate(zip(slices, captions, strict=True)):
        left, top = _GAP + number % 3 * (side + _GAP), number // 3 * (side + _CAPTION)
        page.paste(_grey(plane, *window).resize((side, side)), (left, top + _CAPTION))
        ImageDraw.Draw(page).text((left, top + 6), caption, _INK, font)
    _save(page, target)


def _grey(plane: NDArray, low: float, high: float) -> Image.Image:
    return Image.fromarray((np.clip((plane[::-1] - low) / (high - low), 0, 1) * 255).round().astype(np.uint8))


def _indices_at(volume: Volume, at: Any) -> list[int]:
    point = np.array(values.numbers("the point to show", at, "z, y, x"))
    indices = np.round((point - volume.origin) / volume.voxel_size)
    if (indices < 0).any() or (indices >= volume.shape).any():
        raise InputError(
            f"the point {at} lies outside the volume. Give z, y and x in mm; `volrecon info` shows where it is."
        )
    return [int(index) for index in indices]


def usual_window(planes: list[NDArray], units: str = "1/mm") -> tuple[float, float]:
    air = -1000.0 if units == "HU" else 0.0
    samples = np.concatenate([plane[plane != air] for plane in planes])
    low, high = np.percentile(samples, [0.5, 99.8]).tolist() if samples.size else (0.0, 0.0)
    low = min(low, air)
    return low, high if high > low else low + 1


def _draw_scales(page: Image.Image, font: Any, scale: float, low: float, high: float, units: str) -> None:
    draw, top = ImageDraw.Draw(page), page.height - _FOOTER + 16
    longest = _PANEL / 2 / scale
    decade = 10.0 ** math.floor(math.log10(longest))
    length = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= longest)
    draw.rectangle((_GAP, top + 4, _GAP + round(length * scale) - 1, top + 10), _INK)
    draw.text((_GAP, top + 18), f"{length:g} mm", _INK, font)
    left = 2 * _GAP + _PANEL
    page.paste(Image.fromarray(np.tile(np.linspace(0, 255, _PANEL).astype(np.uint8), (14, 1))), (left, top))
    for share, text, anchor in (
        (0, f"{low:.3g}", "la"),
        (0.5, f"attenuation, {units}", "ma"),
        (1, f"{high:.3g}", "ra"),
    ):
        draw.text((left + share * _PANEL, top + 18), text, _INK, font, anchor)


def check_target(target: Location) -> None:
    if not target.name.lower().endswith(".png") or target.is_folder():
        raise InputError(f"{target}: a preview is a PNG file. Give a name that ends in .png.")
    if target.exists() and _AUTHOR.encode() not in target.read_bytes()[:256]:
        raise InputError(f"{target} exists and is not a preview. Choose another name.")


def _save(page: Image.Image, target: Location) -> None:
    content, notes = io.BytesIO(), PngInfo()
    notes.add_text("Software", _AUTHOR)
    page.save(content, "PNG", pnginfo=notes)
    try:
        target.write_bytes(content.getvalue())
    except OSError as problem:
        raise InputError(f"{target} cannot be written: {problem.strerror or problem}. Choose another place.") from None
