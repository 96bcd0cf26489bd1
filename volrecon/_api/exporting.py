"""Writing a volume in another format."""

import errno
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from volrecon._api.reference import takes
from volrecon._errors import InputError, JobError
from volrecon._formats.contents import MM
from volrecon._formats.export_target import ExportTarget
from volrecon._formats.exports import SUFFIXES, WRITERS, Stream
from volrecon._formats.location import Location, PathLike
from volrecon._formats.temporary import clear_abandoned
from volrecon._formats.volume import Volume, as_volume, length_unit
from volrecon._geometry.boxes import runs
from volrecon._options.declaration import checked
from volrecon._options.groups import ExportOptions, Numbers

_SLAB = 2**28  # bytes that are read at a time
_PROBE = 2**20  # bytes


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
    options = checked(ExportOptions, locals())
    target = Location.of(output)
    if target.is_remote or (not isinstance(volume, Volume) and Location.of(volume).contains(target)):
        raise InputError(f"{target} must be on a local disk, outside the volume. Choose another output.")
    opened = as_volume(volume)
    format = options.format or _format_of(target)

    def write(path: Path) -> None:
        stream = _stream(opened, format, options)
        try:
            WRITERS[format](path, stream)
        except InputError:
            raise
        except Exception:
            _probe(path.parent)
            raise

    clear_abandoned()
    try:
        ExportTarget(target).write(write, options.overwrite)
    except OSError as problem:
        if problem.errno in (errno.ENOSPC, errno.EDQUOT):
            raise JobError(f"the disk of {target} is full. Free some space, or choose another place.") from None
        raise JobError(f"writing {target} failed: {problem}") from None


def _probe(folder: Path) -> None:
    """Each library reports a full disk in words of its own, so ask the system."""
    (folder / "probe").write_bytes(bytes(_PROBE))


def _format_of(target: Location) -> str:
    named = [name for suffix, name in SUFFIXES.items() if target.name.lower().endswith(suffix)]
    if not named and "." in target.name:
        raise InputError(f"the name {target.name} says no format. Use one of {', '.join(SUFFIXES)}, or give --format.")
    return named[0] if named else "tiff-stack"


def _slices(volume: Volume) -> Iterator[NDArray]:
    thickness = 2 ** int(math.log2(min(64, max(1, _SLAB // (4 * math.prod(volume.shape[1:]))))))
    for slab in runs(0, volume.shape[0], thickness):
        yield from volume[slab]


def _water(volume: Volume, format: str, given: float | None) -> float | None:
    """Its attenuation, if the values are to become Hounsfield units."""
    record = volume.record
    if record["units"] == "HU":
        if given is not None:
            raise InputError("the volume is in Hounsfield units already. Leave out --water.")
        return None
    if given and length_unit(volume) != MM:
        raise InputError("Hounsfield units need attenuation per mm, and this volume's is per pixel. Give a pixel_size.")
    if format != "dicom" or given:
        return given
    if record.get("water") is None:
        raise InputError(
            "DICOM holds Hounsfield units. Give the attenuation of water in 1/mm with --water, as in 0.0192."
        )
    return float(record["water"])


def _stored_type(format: str, options: ExportOptions) -> np.dtype:
    if format == "dicom":
        if options.dtype or options.window:
            raise InputError("DICOM is always 16-bit Hounsfield units. Leave out --dtype and --window.")
        return np.dtype("<i2")
    if options.window and options.dtype in (None, "float32"):
        raise InputError("a window is for integers. Add --dtype uint8 or uint16.")
    return np.dtype(options.dtype or "float32")


def _whole_range(volume: Volume, gain: float, shift: float) -> tuple[float, float]:
    extremes = np.array([(image.min(), image.max()) for image in _slices(volume)], float) * gain + shift
    return float(extremes.min()), float(max(extremes.max(), extremes.min() + 1e-9))


def _stream(volume: Volume, format: str, options: ExportOptions) -> Stream:
    """A value is gain * voxel + shift, and is stored as (value - intercept) / slope."""
    water = _water(volume, format, options.water)
    units = "HU" if water else volume.record["units"]
    gain = 1000 / water if water else 1.0
    shift = -1000.0 if water else 0.0
    kind = _stored_type(format, options)
    slope = 1.0
    intercept = 0.0
    if kind.kind != "f":
        low, high = options.window or _whole_range(volume, gain, shift)
        if format == "dicom":
            slope = float(math.ceil(max(-low, high, 1) / np.iinfo(kind).max))  # so that metal is not clipped
        else:
            slope = (high - low) / np.iinfo(kind).max
            intercept = low

    def stored(image: NDArray) -> NDArray:
        scaled = image * (gain / slope) + (shift - intercept) / slope
        if kind.kind != "f":
            scaled = np.clip(scaled.round(), np.iinfo(kind).min, np.iinfo(kind).max)
        return scaled.astype(kind)

    slices = map(stored, _slices(volume))
    return Stream(
        slices, volume.shape, volume.voxel_size, volume.origin, kind, units, slope, intercept, length_unit(volume)
    )
