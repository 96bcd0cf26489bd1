"""NXtomo, and beamline NeXus files with image keys."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import Selection, check_field_size
from volrecon._formats.readers.hdf5_catalogue import DEGREES, MM, Catalogue
from volrecon._formats.readers.hdf5_images import DatasetImages, require_present

_PROJECTION, _FLAT, _DARK, _INVALID = range(4)  # the values of image_key
_FOR_ALIGNMENT = -1  # in image_key_control
_STILL = 0.25  # pixels; a stage that moves less only shows its encoder's noise
_ON_A_HELIX = 0.5  # pixels by which a height may depart from an even feed
_WIDEST_PARALLEL = math.radians(0.5)  # the angle of the outermost ray, up to which a beam counts as parallel
_SAME_EXPOSURE = 0.01


@dataclass(frozen=True)
class _Entry:
    """The groups of one scan."""

    catalogue: Catalogue
    path: str
    group: str  # that holds the frames
    frame_count: int

    def per_frame(self, *endings: str) -> str | None:
        """The dataset of a value for each frame whose path ends so, if possible beside the frames."""
        paths = [
            path
            for ending in endings
            for path, dataset in self.catalogue.datasets.items()
            if path.startswith(f"{self.path}/") and path.lower().endswith(ending)
            if dataset.shape == (self.frame_count,)
        ]
        beside = [path for path in paths if path.startswith(f"{self.group}/")]
        return next(iter(beside or paths), None)

    @property
    def detector(self) -> str:
        if "/instrument/" in self.group:
            return self.group
        if f"{self.path}/instrument/detector/image_key" in self.catalogue:
            return f"{self.path}/instrument/detector"
        return (self.per_frame("/image_key") or f"{self.group}/").rpartition("/")[0]

    @property
    def has_z_up(self) -> bool:
        """ESRF's files before version 2 have x along the beam and z up. NeXus has z along the beam and y up."""
        version = self.catalogue.attribute(self.path, "version")
        return version.startswith("1") and not self.catalogue.attribute(self.path, "NeXus_Coordinate_System")


def read_nexus(catalogue: Catalogue, path: str, stack: DatasetImages, contents: Contents) -> None:
    group = path.rpartition("/")[0]
    root = group.partition("/instrument/")[0] if "/instrument/" in group else group.rpartition("/")[0]
    entry = _Entry(catalogue, root, group, contents.images.shape[0])
    frames = _sort_frames(entry, path, stack, contents)
    stated = f"{root}/sample/rotation_angle"
    angles = entry.per_frame("/rotation_angle") or (stated if stated in catalogue.broken else None)
    angles = angles or entry.per_frame("theta", "theta_value", "theta/value", "/angles", "/angle")
    if angles:
        contents.give("angles", catalogue.measures(angles, DEGREES, "deg")[frames], angles)
    pixel_at_sample = _read_scale(entry, contents)
    if angles and contents.keys.get("beam") == "cone":  # in a parallel beam, the other direction fits as well
        contents.unconfirmed.append("angles")
    _read_flips(entry, contents)
    _read_translations(entry, frames, pixel_at_sample, contents)


def _sort_frames(entry: _Entry, path: str, stack: DatasetImages, contents: Contents) -> NDArray:
    """Part the views from the flats and darks, and return the views' frames."""
    catalogue = entry.catalogue
    key_path = entry.per_frame("/image_key")
    if key_path is None:
        if f"{entry.group}/image_key" in catalogue:
            raise InputError(
                f"{catalogue.location}: {entry.group}/image_key does not give a key for each of {entry.frame_count} "
                "frames."
            )
        require_present(stack, contents)
        return np.arange(entry.frame_count)
    contents.format = f"NeXus, dataset {path}"
    keys = catalogue.numbers(key_path)
    if control := entry.per_frame("/image_key_control"):
        keys[catalogue.numbers(control) == _FOR_ALIGNMENT] = _INVALID
    frames = np.flatnonzero(keys == _PROJECTION)
    if not len(frames):
        raise InputError(f"{catalogue.location}: {key_path} marks no frame as a projection. Check the file.")
    require_present(stack, contents, frames)
    for role, key in (("flats", _FLAT), ("darks", _DARK)):
        if len(field_frames := np.flatnonzero(keys == key)):
            contents.fields[role] = Selection(contents.images, field_frames)
            check_field_size(contents.fields[role])
            if absence := stack.absence(field_frames):
                raise InputError(f"the {role} are not whole. {absence}")
    contents.images = Selection(contents.images, frames)
    contents.flat_times = np.cumsum(keys == _PROJECTION)[keys == _FLAT]
    if dropped := int((keys >= _INVALID).sum()):
        contents.notes.append(f"left out {dropped} frames that are marked invalid or for alignment")
    if (times_path := entry.per_frame("/count_time")) and "flats" in contents.fields:
        times = catalogue.numbers(times_path)[(keys == _PROJECTION) | (keys == _FLAT)]
        if times.min() > 0 and times.max() / times.min() > 1 + _SAME_EXPOSURE:
            contents.warnings.append(
                f"{times_path} runs from {times.min():g} to {times.max():g} over the views and flats, and is not "
                "used, so the values are off. Give flats of the views' exposure with --flats."
            )
    return frames


def _pixel_sizes(catalogue: Catalogue, group: str, name: str = "pixel_size") -> NDArray | None:
    """[row, column] in mm."""
    row, column = (catalogue.length(f"{group}/{axis}_{name}") for axis in "yx")
    return None if column is None else np.array([row or column, column])


def _read_scale(entry: _Entry, contents: Contents) -> float | None:
    """Give the beam and the pixel size, and return the row pitch at the sample."""
    catalogue = entry.catalogue
    to_source = catalogue.length(f"{entry.path}/instrument/source/distance")
    to_detector = catalogue.length(f"{entry.detector}/distance")
    magnification = 1 + to_detector / to_source if to_source and to_detector else 1.0
    # The detector's own pitch knows nothing of a lens or a cone, so it comes last.
    for group, name, scale in (
        (f"{entry.path}/sample", "pixel_size", 1.0),
        (entry.detector, "magnified_pixel_size", 1.0),
        (entry.detector, "pixel_size", magnification),
    ):
        if (sizes := _pixel_sizes(catalogue, group, name)) is not None:
            at_sample = sizes / scale
            source = f"{group}/y_{name} and x_{name}"
            break
    else:
        return None
    half_width = contents.images.shape[2] * at_sample[1] / 2
    if to_source and to_detector and half_width / to_source > _WIDEST_PARALLEL:
        contents.assume("beam", "cone")
        contents.give("source_to_axis", to_source, f"{entry.path}/instrument/source/distance")
        contents.give("source_to_detector", to_source + to_detector, f"that plus {entry.detector}/distance")
        contents.give("pixel_size", (at_sample * magnification).tolist(), f"{source}, at the detector")
    else:
        contents.give("pixel_size", at_sample.tolist(), source)
    return float(at_sample[0])


def _read_flips(entry: _Entry, contents: Contents) -> None:
    """A flip is a half turn of the detector. One about the beam flips both ways."""
    catalogue = entry.catalogue
    across, up, beam = (1, 2, 0) if entry.has_z_up else (0, 1, 2)
    flipped_by_half_turn = {across: ["flip_rows"], up: ["flip_columns"], beam: ["flip_rows", "flip_columns"]}
    group = f"{entry.detector}/transformations"
    steps = [path for path in catalogue.datasets if path.startswith(f"{group}/")]
    flips: list[str] = []
    for path in steps:
        kind = catalogue.attribute(path, "transformation_type")
        vector = np.ravel(catalogue.datasets[path].attrs.get("vector", []))
        if kind not in ("rotation", "translation") or not catalogue.numbers(path).any():
            continue
        axes = np.flatnonzero(vector).tolist()
        if kind == "translation" and axes == [beam]:
            continue
        if kind == "rotation" and len(vector) == 3 and len(axes) == 1:
            half_turns = catalogue.measures(path, DEGREES, "deg") / 180
            if np.allclose(half_turns, half_turns[0].round(), rtol=0, atol=1e-5):
                flips += flipped_by_half_turn[axes[0]] * int(half_turns[0].round() % 2)
                continue
        contents.warnings.append(
            f"the detector's {kind} {path} is not used. If it matters, give detector_roll or detector_offset in a "
            "geometry file."
        )
    if not steps:  # as older files say it
        for key, path in (("flip_rows", "y_flipped"), ("flip_columns", "x_flipped")):
            if f"{entry.detector}/{path}" in catalogue and catalogue.numbers(f"{entry.detector}/{path}").any():
                flips.append(key)
    for key in ("flip_rows", "flip_columns"):
        if flips.count(key) % 2:
            contents.give(key, True, group if steps else f"{entry.detector}/x_flipped and y_flipped")


def _read_translations(entry: _Entry, frames: NDArray, pixel: float | None, contents: Contents) -> None:
    catalogue = entry.catalogue
    moving: dict[str, NDArray] = {}  # in mm
    for axis in "xyz":
        path = entry.per_frame(f"/sample/{axis}_translation")
        if path is None or not np.ptp(catalogue.numbers(path)[frames]) > 0:
            continue
        if pixel is None or not catalogue.has_length_unit(path):
            contents.warnings.append(
                f"{path} changes during the scan, but it or the pixel size has no unit, so it is not used. Give "
                "feed_per_turn in a geometry file if the sample rises."
            )
        elif np.ptp(places := catalogue.measures(path, MM)[frames]) > _STILL * pixel:
            moving[axis] = places
    # Files that claim the axes of NeXus are also written with the height in z.
    up = "z" if entry.has_z_up or "y" not in moving else "y"
    if up in moving and pixel is not None and "angles" in contents.keys:
        _give_heights(moving.pop(up), pixel, f"{entry.path}/sample/{up}_translation", contents)
    for axis, places in moving.items():
        contents.warnings.append(
            f"{entry.path}/sample/{axis}_translation changes by {np.ptp(places):.3g} mm during the scan, and is not "
            "used. If the sample moves across the beam, give detector_shifts in a geometry file."
        )


def _give_heights(lifts: NDArray, pixel: float, source: str, contents: Contents) -> None:
    """The source sinks, as seen from a sample that rises. The middle of the travel is z = 0."""
    heights = (lifts.min() + lifts.max()) / 2 - lifts
    angles = contents.keys["angles"]
    if not np.isfinite(angles).all():
        return  # which the geometry refuses
    turns = (np.unwrap(angles, period=360) - angles[0]) / 360
    (feed, start), *_ = np.linalg.lstsq(np.column_stack([turns, np.ones(len(turns))]), heights)
    if np.abs(start + feed * turns - heights).max() < _ON_A_HELIX * pixel:
        contents.keys["angles"] = angles[0] + 360 * turns
        contents.give("feed_per_turn", float(feed), source)
        contents.give("z_start", float(start), source)
        contents.unconfirmed.append("feed_per_turn")
    else:
        contents.warnings.append(
            f"{source} changes by {np.ptp(lifts):.3g} mm, but not evenly with the angle, and is not used. Choose the "
            "views of one height with --views."
        )
