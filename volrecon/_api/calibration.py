"""The `calibrate` command: all findings at once, and a sheet of trial slices."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._api.reconstruction import run_request
from volrecon._api.reference import takes
from volrecon._api.request import check_request
from volrecon._drawing.preview import check_target, write_contact_sheet
from volrecon._execution.progress import Progress, format_table
from volrecon._execution.setup import RunSetup
from volrecon._formats.location import Location, PathLike
from volrecon._geometry.angles import usual_step
from volrecon._geometry.boxes import covering
from volrecon._geometry.orbit import TURN
from volrecon._options.declaration import checked
from volrecon._options.groups import CalibrationOptions, RunOptions
from volrecon._scan import resolution
from volrecon._scan.data import ScanData
from volrecon._scan.scan import Scan, data_of
from volrecon._scan.views import ForgivingViews

_TRIALS = 9
_LARGEST_SIDE = 512  # of a trial slice
_VIEWS_A_TURN = 1000
_TRIAL_KEYS = ("beam", "detector", "pixel_size", "feed_per_turn", "source_to_axis", "source_to_detector")


@takes(CalibrationOptions, RunOptions)
def calibrate(scan: Scan, sheet: PathLike | None = None, *, step: float = 1.0, verbose: bool = False) -> dict[str, Any]:
    """Find the axis, the detector's roll and the air level from a small part of a scan.

    Returns axis_column, axis_confidence (0 to 1), looks_reversed and warnings; on a full circle of a cone beam also
    detector_roll and roll_confidence; and for intensities air_level, air_drift and air_confidence.

    Arguments:
      scan: as for `reconstruct`.
      sheet: a PNG file for one slice at nine positions of the axis.
    """
    options = checked(CalibrationOptions, locals())
    if sheet is not None:
        check_target(Location.of(sheet))
    figures: dict[str, object] = {}
    notes = []
    warnings: list[str] = []
    with resolution.quick_to_read(data_of(scan)) as data:
        if data.source.flat_field is not None:
            air = resolution.find_air_level(data)
            figures.update(air_level=air.level, air_drift=air.drift, air_confidence=air.confidence)
            notes.append(air.note)
            warnings += air.warnings
        data = resolution.resolve_air(data)
        axis = resolution.find_axis(data)
        column = axis.estimate.value
        figures.update(axis_column=column, axis_confidence=axis.estimate.confidence, looks_reversed=axis.looks_reversed)
        notes.append(axis.note)
        warnings += axis.warnings
        if resolution.can_find_roll(data):
            roll = resolution.find_detector_roll(data, column)
            figures.update(detector_roll=roll.value, roll_confidence=roll.confidence)
            notes.append(resolution.describe_roll(roll))
        Progress(verbose).say(format_table({"scan": data.summary(), "found": notes, "warning": warnings}))
        if sheet is not None:
            _write_sheet(data, column + options.step * (np.arange(_TRIALS) - _TRIALS // 2), Location.of(sheet))
    return {**figures, "warnings": warnings}


def _write_sheet(scan: ScanData, columns: NDArray, sheet: Location) -> None:
    columns = columns[(columns > 2) & (columns < scan.shape[2] - 3)]
    write_contact_sheet(_trials(scan, columns), [f"axis_column = {column:.2f}" for column in columns], sheet)


def _trials(scan: ScanData, columns: NDArray) -> list[NDArray]:
    """The middle slice for each axis, from rows or turns that are read once."""
    orbit = resolution.upright_orbit(scan)
    views = np.argsort(orbit.angles)[:: max(1, int(TURN / usual_step(orbit.angles) / _VIEWS_A_TURN))]
    if orbit.is_helix:
        views = views[np.abs(orbit.angles[views] - np.median(orbit.angles)) < 1.6 * TURN]
        rows = slice(0, orbit.rows)
    else:
        middle = orbit.row_at(0.0) if orbit.beam == "cone" else (orbit.rows - 1) / 2
        rows = covering(middle - 0.5, middle + 0.5, orbit.rows)
    row_offset = float(orbit.vs[rows].mean())
    keys = {name: value for name, value in scan.keys.items() if name in _TRIAL_KEYS}
    keys.update(angles=np.degrees(orbit.angles[views]), values="line_integrals", detector_offset=[row_offset, 0])
    images = ForgivingViews(scan.source)[views, rows]

    width = 2 * replace(orbit, column_offset=0.0).radius_seen(orbit.columns * orbit.column_pitch / 2)
    side = min(_LARGEST_SIDE, orbit.columns)
    height = float(orbit.rise * (orbit.angles[views] - orbit.angles[views[0]]).mean())
    if orbit.beam != "cone":
        height += row_offset
    grid = {"shape": (1, side, side), "voxel_size": width / side, "grid_center": (height, 0, 0)}
    trials = (Scan(images, {**keys, "axis_column": column}) for column in columns.tolist())
    return [run_request(check_request(trial, grid), None, RunSetup())[0] for trial in trials]
