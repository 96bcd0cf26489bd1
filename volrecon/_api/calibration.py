"""The `calibrate` command: all findings at once, and a sheet of trial slices."""

from dataclasses import dataclass, field, replace
from typing import Required, TypedDict, cast

import numpy as np
from numpy.typing import NDArray

from volrecon._api.reconstruction import run_request
from volrecon._api.reference import takes
from volrecon._api.request import check_request
from volrecon._checks.advice import KEY_OF, Advice, disagreements
from volrecon._checks.calibration import Calibration, fit_all
from volrecon._drawing.preview import check_target, write_contact_sheet
from volrecon._execution.progress import Progress, format_table
from volrecon._execution.setup import RunSetup
from volrecon._formats.geometry_file import check_saved_target, write_keys
from volrecon._formats.location import Location, PathLike
from volrecon._geometry.angles import check_orbit, usual_step
from volrecon._geometry.boxes import covering
from volrecon._geometry.orbit import TURN
from volrecon._options.declaration import checked
from volrecon._options.groups import CalibrationOptions, RunOptions
from volrecon._scan import resolution
from volrecon._scan.data import ScanData
from volrecon._scan.examination import Subject, upright_orbit
from volrecon._scan.scan import Scan, data_of
from volrecon._scan.views import ForgivingViews

_TRIALS = 9
_LARGEST_SIDE = 512  # of a trial slice
_VIEWS_A_TURN = 1000
_TRIAL_KEYS = ("beam", "detector", "pixel_size", "feed_per_turn", "source_to_axis", "source_to_detector")


class Calibrated(TypedDict, total=False):
    axis_column: Required[float]
    axis_confidence: Required[float]
    looks_reversed: Required[bool]
    uncertainties: Required[dict[str, float]]
    undetermined: Required[list[str]]
    warnings: Required[list[str]]
    detector_roll: float
    roll_confidence: float
    detector_slant: float
    source_to_detector: float
    feed_per_turn: float
    air_level: float
    air_drift: float
    air_confidence: float


@takes(CalibrationOptions, RunOptions)
def calibrate(
    scan: Scan, sheet: PathLike | None = None, *, step: float = 1.0, save: PathLike | None = None, verbose: bool = False
) -> Calibrated:
    """Fit the geometry and the air level to a small part of a scan.

    Returns axis_column, axis_confidence (0 to 1), looks_reversed and warnings. Those of detector_roll (with
    roll_confidence), detector_slant, source_to_detector and feed_per_turn that the scan determines follow, each with
    its standard error in `uncertainties`; `undetermined` lists the others. A cone beam always has a detector_roll: the
    stated one, with no confidence, if it is undetermined. For intensities there are also air_level, air_drift and
    air_confidence.

    Arguments:
      scan: as for `reconstruct`.
      sheet: a PNG file for one slice at nine positions of the axis.
    """
    options = checked(CalibrationOptions, locals())
    if sheet is not None:
        check_target(Location.of(sheet))
    if options.save is not None:
        check_saved_target(Location.of(options.save))
    with resolution.quick_to_read(data_of(scan)) as data:
        findings = _find(data)
        table = {"scan": data.summary(), "found": findings.notes, "warning": findings.warnings}
        Progress(verbose).say(format_table(table))
        if options.save is not None:
            write_keys(Location.of(options.save), findings.scan.keys, [*findings.notes, *findings.warnings])
        if sheet is not None:
            middle = upright_orbit(findings.scan).column_at(0.0)
            _write_sheet(findings.scan, middle + options.step * (np.arange(_TRIALS) - _TRIALS // 2), Location.of(sheet))
    return cast(Calibrated, {**findings.figures, "warnings": findings.warnings})


@dataclass
class _Findings:
    scan: ScanData  # with all that fits
    figures: dict[str, object] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _find(scan: ScanData, is_turned: bool = False) -> _Findings:
    findings = _Findings(resolution.resolve_air(scan))
    if scan.source.flat_field is not None:
        air = resolution.find_air_level(scan)
        findings.figures.update(air_level=air.level, air_drift=air.drift, air_confidence=air.confidence)
        findings.notes.append(air.note)
        findings.warnings += air.warnings
    if "detector_shifts" in scan.unknown:
        findings.scan = resolution.resolve(scan)
    resolution.check_unit(scan)
    subject = Subject.of(findings.scan)
    check_orbit(replace(subject.examination.orbit, column_offset=0.0))
    calibration = fit_all(subject.examination)
    verdict = calibration.verdict
    advice = subject.advice(verdict)
    remedies = advice.remedies()
    if verdict.best.is_transposed and not is_turned:
        findings = _find(scan.reoriented(remedies[0].changes), is_turned=True)
        findings.warnings.insert(0, f"{remedies[0].advised().text} All the figures are for the views so turned.")
        findings.figures["axis_confidence"] = verdict.confidence(is_mended=False)
        return findings
    gross = [remedy for remedy in remedies if remedy.rivals or {"span", "unit"} & set(remedy.mistakes)]
    findings.warnings += [finding.text for finding in (*(one.advised() for one in gross), *disagreements(verdict))]
    _add_estimates(findings, calibration, advice, is_mended=not gross)
    changes = {name: value for remedy in remedies for name, value in remedy.changes.items()}
    if "slant" in verdict.mistakes:
        changes["detector_slant"] = advice.value("slant")
    if "axis" in calibration.estimates:
        changes["axis_column"] = advice.value("axis")
    findings.scan = findings.scan.with_keys(**changes)
    return findings


def _add_estimates(findings: _Findings, calibration: Calibration, advice: Advice, is_mended: bool) -> None:
    verdict = calibration.verdict
    findings.figures.update(
        axis_column=advice.value("axis"), axis_confidence=0.0, looks_reversed=verdict.best.is_reversed
    )
    if advice.orbit.beam == "cone":
        findings.figures.update(detector_roll=verdict.stated.roll, roll_confidence=0.0)
    errors = {}
    for name, estimate in calibration.estimates.items():
        value = -estimate.value if name == "feed" and verdict.best.is_reversed else estimate.value
        confidence = None
        if name in resolution.PIXELS_A_UNIT:
            confidence = verdict.confidence(is_mended, estimate.error * resolution.PIXELS_A_UNIT[name])
            findings.figures[f"{name}_confidence"] = confidence
        findings.figures[KEY_OF[name]] = value
        errors[KEY_OF[name]] = estimate.error
        findings.notes.append(resolution.describe(name, value, estimate.error, confidence))
    undetermined = [KEY_OF[name] for name in calibration.undetermined]
    if advice.orbit.beam == "cone" and not advice.orbit.curved:
        undetermined.append("detector_tilt")  # it distorts a ray and its opposite alike
    findings.figures.update(uncertainties=errors, undetermined=undetermined)
    if undetermined:
        findings.notes.append(f"this scan cannot determine {', '.join(undetermined)}")
    if "axis" in calibration.undetermined:
        findings.warnings.append(f"low confidence in axis_column: the views cannot tell, as {verdict.obstacle}.")


def _write_sheet(scan: ScanData, columns: NDArray, sheet: Location) -> None:
    columns = columns[(columns > 2) & (columns < scan.shape[2] - 3)]
    write_contact_sheet(_trials(scan, columns), [f"axis_column = {column:.2f}" for column in columns], sheet)


def _trials(scan: ScanData, columns: NDArray) -> list[NDArray]:
    """The middle slice for each axis, from rows or turns that are read once."""
    orbit = upright_orbit(scan)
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
    options = {**grid, "check": False, "sampling": "point"}
    trials = (Scan(images, {**keys, "axis_column": column}) for column in columns.tolist())
    return [run_request(check_request(trial, options), None, RunSetup())[0] for trial in trials]
