"""Writing a volume in another format."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._api.reference import takes
from volrecon._errors import InputError, JobError
from volrecon._formats.exports import SUFFIXES, WRITERS, Stream, is_export
from volrecon._formats.location import Location, PathLike
from volrecon._formats.volume import Volume, open_volume
from volrecon._geometry import values
from volrecon._geometry.boxes import runs
from volrecon._options.groups import ExportOptions, Numbers

_SLAB = 2**28  # bytes that are read at a time


@takes(ExportOptions)
def export(
    volume: Volume | PathLike,
    output: PathLike,
    *,
    format: str | None = None,
    dtype: str | None = None,
    window: "Numbers | None" = None,
    water: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write a volume in another format, a slab at a time.

    Arguments:
      volume: a volume or its path.
      output: a local file, or a folder for tiff-stack and dicom.
    """
    target = Location.of(output)
    if target.is_remote or (not isinstance(volume, Volume) and Location.of(volume).contains(target)):
        raise InputError(f"{target} must be on a local disk, outside the volume. Choose another output.")
    volume = volume if isinstance(volume, Volume) else open_volume(volume)
    by_name = next((name for suffix, name in SUFFIXES.items() if target.name.lower().endswith(suffix)), None)
    if format is None and by_name is None and "." in target.name:
        raise InputError(f"the name {target.name} says no format. Use one of {', '.join(SUFFIXES)}, or give --format.")
    format = values.word("format", format or by_name or "tiff-stack", WRITERS)
    if target.exists() and not (target.is_folder() and not target.names()):
        if not is_export(target.path):
            raise InputError(f"{target} exists and is not a volrecon export. Choose another output.")
        if not overwrite:
            raise InputError(f"{target} exists. Choose another output, or add --overwrite to replace it.")
    stream = _stream(volume, format, dtype, window, water)
    try:
        target.path.parent.mkdir(parents=True, exist_ok=True)
        staging = tempfile.TemporaryDirectory(".partial", f"{target.name}.", target.path.parent)
    except OSError as problem:
        raise InputError(f"{target} cannot be written: {problem.strerror}. Choose another place.") from None
    with staging as folder:
        try:
            WRITERS[format](Path(folder, target.name), stream)
            target.remove()
            Path(folder, target.name).rename(target.path)
        except OSError as problem:
            raise JobError(f"writing {target} failed: {problem}") from None


def _slices(volume: Volume) -> Iterator[NDArray]:
    thickness = 2 ** int(math.log2(min(64, max(1, _SLAB // (4 * math.prod(volume.shape[1:]))))))
    for slab in runs(0, volume.shape[0], thickness):
        voxels = np.asarray(volume[slab])
        if np.isnan(voxels.min()):
            raise InputError(f"the volume lacks a chunk among slices {slab.start} to {slab.stop - 1}. Copy it again.")
        yield from voxels


def _stream(volume: Volume, format: str, dtype: str | None, window: Any, water: float | None) -> Stream:
    units, gain, shift = volume.record["units"], 1.0, 0.0
    if water is not None and units == "HU":
        raise InputError("the volume is in Hounsfield units already. Leave out --water.")
    if format == "dicom" and units != "HU" and (water := water or volume.record.get("water")) is None:
        raise InputError(
            "DICOM holds Hounsfield units. Give the attenuation of water in 1/mm with --water, as in 0.0192."
        )
    if water is not None:
        units, gain, shift = "HU", 1000 / values.number("water", water, positive=True), -1000.0
    if format == "dicom" and (dtype or window is not None):
        raise InputError("DICOM is always 16-bit Hounsfield units. Leave out --dtype and --window.")
    kind = np.dtype(
        "<i2" if format == "dicom" else values.word("dtype", dtype or "float32", ("float32", "uint8", "uint16"))
    )
    slope, intercept = 1.0, 0.0
    if kind.kind == "f" and window is not None:
        raise InputError("a window is for integers. Add --dtype uint8 or uint16.")
    if kind.kind != "f":
        if window is None:
            extremes = np.array([(image.min(), image.max()) for image in _slices(volume)], float) * gain + shift
            window = extremes.min(), max(extremes.max(), extremes.min() + 1e-9)
        low, high = values.numbers("the window", window, "low, high")
        if low >= high:
            raise InputError(f"the window must run from low to high, not from {low:g} to {high:g}.")
        if format == "dicom":
            slope = float(math.ceil(max(-low, high, 1) / 32767))  # so that metal is not clipped
        else:
            slope, intercept = (high - low) / np.iinfo(kind).max, low

    def stored(image: NDArray) -> NDArray:
        scaled = image * (gain / slope) + (shift - intercept) / slope
        return (scaled if kind.kind == "f" else np.clip(scaled.round(), np.iinfo(kind).min, np.iinfo(kind).max)).astype(
            kind
        )

    return Stream(
        map(stored, _slices(volume)), volume.shape, volume.voxel_size, volume.origin, kind, units, slope, intercept
    )
