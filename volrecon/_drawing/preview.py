"""Three orthogonal slices of a volume as a PNG."""

import io
import math

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from PIL.PngImagePlugin import PngInfo

from volrecon._errors import InputError
from volrecon._formats.location import Location
from volrecon._formats.volume import AXES, Volume, length_unit
from volrecon._options.groups import PreviewOptions

# In pixels:
_PANEL = 512
_GAP = 16
_CAPTION = 28
_FOOTER = 64
_FONT_SIZE = 15
# Grey levels:
_PAPER = 24
_INK = 235
_AUTHOR = "volrecon preview"


def write_preview(volume: Volume, target: Location, options: PreviewOptions) -> None:
    check_target(target)
    units = volume.record["units"]
    unit = length_unit(volume)
    indices = [side // 2 for side in volume.shape] if options.at is None else _indices_at(volume, options.at)
    planes = [np.asarray(volume[(slice(None),) * axis + (index,)]) for axis, index in enumerate(indices)]
    low, high = options.window or usual_window(planes, units)
    extents = np.multiply(volume.shape, volume.voxel_size)
    scale = _PANEL / extents.max()  # pixels a mm
    sides = np.maximum(1, np.round(extents * scale)).astype(int).tolist()
    page = Image.new("L", (3 * _PANEL + 4 * _GAP, _CAPTION + max(sides[:2]) + _FOOTER), _PAPER)
    for axis, plane in enumerate(planes):
        up, right = (other for other in range(3) if other != axis)
        grey = _grey(plane, low, high)
        left = _GAP + axis * (_PANEL + _GAP)
        page.paste(grey.resize((sides[right], sides[up]), Image.Resampling.BILINEAR), (left, _CAPTION))
        position = volume.origin[axis] + indices[axis] * volume.voxel_size[axis]
        _write(page, left, 6, f"{AXES[axis]} = {position:.4g} {unit}   ({AXES[right]} right, {AXES[up]} up)")
    _draw_scales(page, scale, low, high, units, unit)
    _save(page, target)


def write_contact_sheet(slices: list[NDArray], captions: list[str], target: Location) -> None:
    """Slices of one size, three abreast, in one window."""
    window = usual_window(slices)
    side = max(256, len(slices[0]))
    page = Image.new("L", (3 * (side + _GAP) + _GAP, -(-len(slices) // 3) * (side + _CAPTION) + _GAP), _PAPER)
    for number, (plane, caption) in enumerate(zip(slices, captions, strict=True)):
        left = _GAP + number % 3 * (side + _GAP)
        top = number // 3 * (side + _CAPTION)
        page.paste(_grey(plane, *window).resize((side, side)), (left, top + _CAPTION))
        _write(page, left, top + 6, caption)
    _save(page, target)


def _write(page: Image.Image, left: float, top: float, text: str, anchor: str = "la") -> None:
    ImageDraw.Draw(page).text((left, top), text, _INK, ImageFont.load_default(_FONT_SIZE), anchor)


def _grey(plane: NDArray, low: float, high: float) -> Image.Image:
    return Image.fromarray((np.clip((plane[::-1] - low) / (high - low), 0, 1) * 255).round().astype(np.uint8))


def _indices_at(volume: Volume, at: tuple[float, ...]) -> list[int]:
    indices = np.round(np.subtract(at, volume.origin) / volume.voxel_size)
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


def _draw_scales(page: Image.Image, scale: float, low: float, high: float, units: str, unit: str) -> None:
    top = page.height - _FOOTER + 16
    longest = _PANEL / 2 / scale
    decade = 10.0 ** math.floor(math.log10(longest))
    length = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= longest)
    ImageDraw.Draw(page).rectangle((_GAP, top + 4, _GAP + round(length * scale) - 1, top + 10), _INK)
    _write(page, _GAP, top + 18, f"{length:g} {unit}")
    left = 2 * _GAP + _PANEL
    page.paste(Image.fromarray(np.tile(np.linspace(0, 255, _PANEL).astype(np.uint8), (14, 1))), (left, top))
    _write(page, left, top + 18, f"{low:.3g}")
    _write(page, left + _PANEL / 2, top + 18, f"attenuation, {units}", anchor="ma")
    _write(page, left + _PANEL, top + 18, f"{high:.3g}", anchor="ra")


def check_target(target: Location) -> None:
    if not target.name.lower().endswith(".png") or target.is_folder():
        raise InputError(f"{target}: a preview is a PNG file. Give a name that ends in .png.")
    if target.exists() and b"tEXtSoftware\0" + _AUTHOR.encode() not in target.read_bytes()[:256]:
        raise InputError(f"{target} exists and is not a preview. Choose another name.")


def _save(page: Image.Image, target: Location) -> None:
    content = io.BytesIO()
    notes = PngInfo()
    notes.add_text("Software", _AUTHOR)
    page.save(content, "PNG", pnginfo=notes)
    write_file(target, content.getvalue())


def write_file(target: Location, content: bytes) -> None:
    try:
        target.resolved().remove_partials()
        target.resolved().write_bytes(content)
    except OSError as problem:
        raise InputError(f"{target} cannot be written: {problem.strerror or problem}. Choose another place.") from None
