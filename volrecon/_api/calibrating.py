"""The `calibrate` command: all findings at once, and a sheet of trial slices."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._api.calibration import Calibration
from volrecon._api.reconstruction import Reconstruction, require_scan
from volrecon._execution.executor import Venue
from volrecon._execution.progress import Progress, format_table
from volrecon._formats.location import Location, PathLike
from volrecon._formats.preview import check_target, write_contact_sheet
from volrecon._formats.scan import Scan
from volrecon._geometry import values
from volrecon._geometry.angles import usual_step
from volrecon._geometry.boxes import covering
from volrecon._geometry.orbit import TURN

_TRIALS, _SIDE, _VIEWS_A_TURN = 9, 512, 1000


def calibrate(scan: Scan, sheet: PathLike | None = None, *, step: float = 1.0, verbose: bool = False) -> dict[str, Any]:
    """Find the axis, the detector's roll and the air level from a small part of `scan`.

    Returns axis_column, axis_confidence (0 to 1), looks_reversed and warnings; on a full circle of a cone beam also
    detector_roll and roll_confidence; and for intensities air_level, air_drift and air_confidence. `sheet` is a PNG
    file for one slice at nine positions of the axis, `step` pixels apart.
    """
    calibration, step = Calibration(require_scan(scan)), values.number("the step", step, positive=True)
    if sheet is not None:
        check_target(Location.of(sheet))
    if scan._views.flat_field is not None:
        with_air = calibration.find_air()
        calibration.source = with_air if "air_level" in scan._unknown else calibration.source
    axis = calibration.find_axis().value
    if calibration.can_find_roll:
        calibration.find_roll(axis)
    Progress(verbose).say(
        format_table({"scan": scan._summary(), "found": calibration.notes, "warning": calibration.warnings})
    )
    if sheet is not None:
        columns = axis + step * (np.arange(_TRIALS) - _TRIALS // 2)
        columns = columns[(columns > 2) & (columns < scan.shape[2] - 3)]
        write_contact_sheet(
            _trials(calibration, columns), [f"axis_column = {column:.2f}" for column in columns], Location.of(sheet)
        )
    return {**calibration.figures, "warnings": calibration.warnings}


def _trials(calibration: Calibration, columns: NDArray) -> list[NDArray]:
    """The middle slice for each axis, from rows or turns that are read once."""
    orbit, keys = calibration.orbit, calibration.scan._keys
    views = np.argsort(orbit.angles)[:: max(1, int(TURN / usual_step(orbit.angles) / _VIEWS_A_TURN))]
    middle = orbit.row_at(0.0) if orbit.beam == "cone" else (orbit.rows - 1) / 2
    rows = slice(0, orbit.rows) if orbit.is_helix else covering(middle - 0.5, middle + 0.5, orbit.rows)
    if orbit.is_helix:
        views = views[np.abs(orbit.angles[views] - np.median(orbit.angles)) < 1.6 * TURN]
    row_offset = float(orbit.vs[rows].mean())
    part = {
        name: value
        for name, value in keys.items()
        if name in ("beam", "detector", "pixel_size", "feed_per_turn") or "source_to" in name
    }
    part.update(angles=np.degrees(orbit.angles[views]), values="line_integrals", detector_offset=[row_offset, 0])
    images, slices = calibration.views()[views, rows], []
    width = 2 * replace(orbit, column_offset=0.0).radius_seen(orbit.columns * orbit.column_pitch / 2)
    side = min(_SIDE, orbit.columns)
    for column in columns.tolist():
        trial = Scan(images, {**part, "axis_column": column})
        height = float(trial._geometry.heights.mean()) + row_offset * (orbit.beam != "cone")  # type: ignore[union-attr]
        job = Reconstruction(trial, None, (1, side, side), width / side, (height, 0, 0))
        slices.append(job.run(None, Venue(), False, Progress(False))[0])
    return slices
