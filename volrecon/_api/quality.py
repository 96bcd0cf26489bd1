"""Measures of a volume's quality."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._api.simulation import Description, read_phantom
from volrecon._errors import InputError
from volrecon._formats.location import PathLike
from volrecon._formats.volume import Volume, as_volume, coordinates
from volrecon._geometry import values
from volrecon._geometry.boxes import Tiling
from volrecon._options.groups import Numbers
from volrecon._simulation.measures import full_width_at_half_maximum, transfer_function


def compare(volume: Volume | PathLike, phantom: Description) -> dict[str, float]:
    """The `rmse` in 1/mm and the `relative_error` (L2) against a phantom, over the whole grid.

    `phantom` is a description as for `simulate`, or just its phantom table.
    """
    volume = as_volume(volume)
    model = read_phantom(phantom)
    axes = coordinates(volume)
    record = volume.record
    squares = 0.0
    energy = 0.0
    for box in Tiling(volume.shape, (64, 256, 256)):
        truth = model.sample(*(axis[part] for axis, part in zip(axes, box, strict=True)))
        voxels = volume[box].astype(float)
        voxels = (voxels / 1000 + 1) * record["water"] if record["units"] == "HU" else voxels
        squares += float(((voxels - truth) ** 2).sum())
        energy += float((truth**2).sum(dtype=float))
    return {
        "rmse": math.sqrt(squares / math.prod(volume.shape)),
        "relative_error": math.sqrt(squares / energy) if energy else math.inf,
    }


def _around(volume: Volume, at: Numbers, radius: float) -> tuple[NDArray, list[NDArray]]:
    """The voxels in the cube that reaches `radius` from `at`, and their offsets from it."""
    point = values.numbers("at", at, "z, y, x")
    radius = values.number("the radius", radius, positive=True)
    offsets = [axis - middle for axis, middle in zip(coordinates(volume), point, strict=True)]
    near = [np.flatnonzero(np.abs(axis) <= radius) for axis in offsets]
    if not len(near[0]) or min(map(len, near[1:])) < 3:
        raise InputError(f"too few voxels lie within {radius:g} mm of {at}. Give z, y and x in mm, or a larger radius.")
    box = tuple(slice(int(indices[0]), int(indices[-1]) + 1) for indices in near)
    return volume[box].astype(float), [axis[part] for axis, part in zip(offsets, box, strict=True)]


def noise(volume: Volume | PathLike, at: Numbers, radius: float) -> dict[str, float]:
    """The `mean`, the `standard_deviation` and their ratio `snr` in a uniform ball about `at`, (z, y, x) in mm."""
    voxels, (zs, ys, xs) = _around(as_volume(volume), at, radius)
    inside = voxels[zs[:, None, None] ** 2 + ys[:, None] ** 2 + xs**2 <= radius**2]
    mean = float(inside.mean())
    deviation = float(inside.std(ddof=1))
    return {"mean": mean, "standard_deviation": deviation, "snr": mean / deviation if deviation else math.inf}


def resolution(volume: Volume | PathLike, at: Numbers, radius: float) -> dict[str, Any]:
    """The resolution in the slice through a wire or bead at `at`, which must be much smaller than the blur.

    Returns the point spread function `psf` [y, x] out to `radius`, less its background and with a peak of 1; its
    `fwhm` along (y, x) in mm; and the `mtf` at `frequencies` in cycles a mm, with `mtf50` and `mtf10`, where it falls
    to a half and a tenth (NaN if it does not).
    """
    volume = as_volume(volume)
    voxels, (zs, _, _) = _around(volume, at, radius)
    image = voxels[np.abs(zs).argmin()]
    spacing = volume.voxel_size[1:]
    image = image - np.median(np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]]))
    if image.max() <= 0:
        raise InputError(f"nothing stands out from the background within {radius:g} mm of {at}. Check the place.")
    row, column = np.unravel_index(image.argmax(), image.shape)
    frequencies, mtf = transfer_function(image, spacing)
    falling = np.minimum.accumulate(mtf)[::-1]
    mtf50, mtf10 = np.interp([0.5, 0.1], falling, frequencies[::-1], left=math.nan).tolist()
    widths = (
        full_width_at_half_maximum(image[:, column], spacing[0]),
        full_width_at_half_maximum(image[row], spacing[1]),
    )
    return {
        "psf": image / image.max(),
        "fwhm": widths,
        "frequencies": frequencies,
        "mtf": mtf,
        "mtf50": mtf50,
        "mtf10": mtf10,
    }
