"""One scan from the circles in which a tall object was scanned: each with its own axis, at heights that fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from volrecon._api.reconstruction import run_request
from volrecon._api.request import check_request
from volrecon._corrections.overlap import Match, Slab, best_match, correlations, find_turn
from volrecon._errors import InputError
from volrecon._execution.setup import RunSetup
from volrecon._formats.contents import Contents, ScanPart
from volrecon._formats.images import Images, Joined, Scaled
from volrecon._formats.volume import Volume
from volrecon._geometry import values
from volrecon._geometry.boxes import parts_in
from volrecon._geometry.keys import angles_in_degrees, is_auto
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import FreePath
from volrecon._options.groups import CorrectionOptions
from volrecon._scan.checking import check_scan
from volrecon._scan.data import ORIENTATION_KEYS, ScanData
from volrecon._scan.resolution import resolve
from volrecon._scan.scan import Scan

# The most of each part that the comparison looks at.
_VIEWS = 120
_ROWS = 512
_COLUMNS = 128
_GOOD_MATCH = 0.6  # a correlation
_CLEARLY_BETTER = 0.15  # likewise
_SAME_HEIGHT = 0.5  # slices of the comparison; the stage is surer than that
_SIGNIFICANT = 4  # standard errors of a turn
_LEAST_TURN = 0.03  # degrees
_MOST_TURN = 3.0
_SHARED_KEYS = (*ORIENTATION_KEYS, "beam", "detector", "values", "air_level")


@dataclass(frozen=True)
class _Circle:
    name: str
    lift: float
    scan: ScanData  # resolved
    notes: list[str]
    warnings: list[str]
    lacks_axis: bool  # it was searched for, and the views showed nothing of it


@dataclass(frozen=True)
class _Step:
    """From one circle to the next, if the source moves by `rise` mm as the header's heights say."""

    rise: float
    match: Match
    slice_spacing: float
    turn: float  # degrees; 0 unless it is sure

    @property
    def is_confirmed(self) -> bool:
        return self.match.correlation > _GOOD_MATCH

    @property
    def best_rise(self) -> float:
        is_off = self.is_confirmed and abs(self.match.shift - self.rise / self.slice_spacing) > _SAME_HEIGHT
        return self.match.shift * self.slice_spacing if is_off else self.rise


def join_parts(parts: Sequence[ScanPart], make_scan: Callable[[Contents], ScanData]) -> Contents:
    """`make_scan` puts the user's keys and fields on a part. A sample of each part's views is read."""
    ordered = sorted(parts, key=lambda part: part.lift)
    for lower, upper in pairwise(ordered):
        if lower.lift == upper.lift:
            raise InputError(f"{lower.name} and {upper.name} are at one height, so they cannot be joined. Name one.")
    circles = _with_borrowed_axes(_checked_circles(ordered, [make_scan(part.contents) for part in ordered]))
    steps = _fitted_steps(circles)
    heights = np.cumsum([0, *(step.best_rise for step in steps)])
    heights -= (heights.min() + heights.max()) / 2
    turns = np.cumsum([0, *(-step.turn for step in steps)])
    vectors = [_moved(_path(circle), *place) for circle, *place in zip(circles, heights, turns, strict=True)]
    first = circles[0].scan.contents
    keys = {key: value for key, value in first.keys.items() if key in _SHARED_KEYS}
    notes = [f"{circle.name}: {note}" for circle in circles for note in circle.notes]
    warnings = [f"{circle.name}: {warning}" for circle in circles for warning in circle.warnings]
    for (lower_circle, upper_circle), step in zip(pairwise(circles), steps, strict=True):
        (notes if step.is_confirmed else warnings).append(_describe(lower_circle, upper_circle, step))
    return replace(
        first,
        images=Joined([_on_one_level(circle, circles[0]) for circle in circles]),
        format=f"{first.format}, {len(circles)} parts joined",
        flat_times=None,
        keys={**keys, "vectors": np.concatenate(vectors).reshape(-1, 12)},
        sources={**first.sources, "vectors": "each part's header, its axis and the overlaps"},
        assumed={key: warning for key, warning in first.assumed.items() if key in keys},
        notes=[*first.notes, *notes],
        unconfirmed=[],
        warnings=[*dict.fromkeys(warning for part in ordered for warning in part.contents.warnings), *warnings],
        parts=(),
    )


def _checked_circles(parts: Sequence[ScanPart], scans: list[ScanData]) -> list[_Circle]:
    """With each axis found. All turn the same way, so a part that shows little follows those that show more."""
    circles = [_checked(part, scan) for part, scan in zip(parts, scans, strict=True)]
    are_reversed = [_direction(circle.scan) != _direction(scan) for circle, scan in zip(circles, scans, strict=True)]
    for number, scan in enumerate(scans):
        if any(are_reversed) and not are_reversed[number]:
            angles = angles_in_degrees(scan.keys, scan.shape[0])
            circles[number] = _checked(parts[number], scan.with_keys(angles=2 * angles[0] - angles))
    return circles


def _checked(part: ScanPart, scan: ScanData) -> _Circle:
    if scan.keys["beam"] != "cone" or "vectors" in scan.keys:
        raise InputError(f"only circles of a cone beam are joined. Name the header of one part, such as {part.name}.")
    result = check_scan(scan, CorrectionOptions())
    resolved = resolve(result.scan)
    findings = [finding for finding in result.report.findings if finding.about == "geometry"]
    mended = [finding.text for finding in findings if not finding.is_warning]
    notes = [*resolved.found_notes, result.report.summary, *mended]
    warnings = [*resolved.found_warnings, *(finding.text for finding in findings if finding.is_warning)]
    is_default = "axis_column" in scan.unknown and resolved.keys["axis_column"] == (scan.shape[2] - 1) / 2
    return _Circle(part.name, part.lift, resolved, notes, warnings, is_default and bool(resolved.found_warnings))


def _with_borrowed_axes(circles: list[_Circle]) -> list[_Circle]:
    """For a part that holds only the object's tip, a neighbour's axis is a better guess than the middle column."""
    lenders = [circle for circle in circles if not circle.lacks_axis]

    def borrowed(circle: _Circle) -> _Circle:
        lender = min(lenders, key=lambda other: abs(other.lift - circle.lift))
        axis = lender.scan.keys["axis_column"]
        warning = f"its views show too little to find the axis, so that of {lender.name} is used. Look at that part."
        return replace(circle, scan=circle.scan.with_keys(axis_column=axis), notes=[], warnings=[warning])

    return [borrowed(circle) if circle.lacks_axis and lenders else circle for circle in circles]


def _direction(scan: ScanData) -> float:
    return float(np.sign(np.median(np.diff(angles_in_degrees(scan.keys, scan.shape[0])))))


def _path(circle: _Circle) -> FreePath:
    geometry = circle.scan.geometry
    return FreePath.from_orbit(geometry) if isinstance(geometry, Orbit) else geometry


def _moved(path: FreePath, height: float, degrees: float) -> NDArray:
    from scipy.spatial.transform import Rotation

    vectors = path.vectors @ Rotation.from_euler("z", degrees, degrees=True).as_matrix().T
    vectors[:, :2, 2] += height
    return vectors


def _on_one_level(circle: _Circle, first: _Circle) -> Images:
    """The part's images, as bright as the first part's."""
    images = circle.scan.contents.images
    if circle.scan.source.orientation != first.scan.source.orientation:
        raise InputError(f"the images of {circle.name} and {first.name} are not the same way round. Name one.")
    level, first_level = (part.scan.keys.get("air_level", "auto") for part in (circle, first))
    if is_auto(level) or is_auto(first_level) or level == first_level:
        return images
    return Scaled(images, values.number("air_level", first_level) / values.number("air_level", level))


def _fitted_steps(circles: Sequence[_Circle]) -> list[_Step]:
    """The source sinks as the stage rises, unless the overlaps show that the header counts the other way."""
    volume = _coarse(circles[0].scan, {})
    spacing = volume.voxel_size[0]
    centre = (volume.origin[0] + (volume.shape[0] - 1) / 2 * spacing, 0, 0)
    grid = {"shape": volume.shape, "voxel_size": volume.voxel_size, "grid_center": centre}
    lower = Slab(np.asarray(volume))
    sinking = []
    rising = []
    for before, after in pairwise(circles):
        upper = Slab(np.asarray(_coarse(after.scan, grid)))
        curve = correlations(lower, upper)
        sinking.append(_step(lower, upper, curve, before.lift - after.lift, spacing))
        rising.append(_step(lower, upper, curve, after.lift - before.lift, spacing))
        lower = upper
    lead = max(step.match.correlation for step in rising) - max(step.match.correlation for step in sinking)
    if abs(lead) > _CLEARLY_BETTER:
        return rising if lead > 0 and any(step.is_confirmed for step in rising) else sinking
    return [replace(step, match=Match(step.match.shift, 0.0), turn=0.0) for step in sinking]


def _step(lower: Slab, upper: Slab, curve: NDArray, rise: float, spacing: float) -> _Step:
    step = _Step(rise, best_match(curve, rise / spacing), spacing, 0.0)
    if not step.is_confirmed:
        return step
    turn, error = find_turn(lower, upper, step.match.shift)
    return replace(step, turn=turn) if max(_LEAST_TURN, _SIGNIFICANT * error) < abs(turn) < _MOST_TURN else step


def _coarse(scan: ScanData, grid: Mapping[str, object]) -> Volume:
    views, rows, columns = scan.shape
    options = {
        "views": slice(None, None, parts_in(views, _VIEWS)),
        "binning": (parts_in(rows, _ROWS), parts_in(columns, _COLUMNS)),
        "filter": "hann",
        "check": False,
    }
    return run_request(check_request(Scan._of(scan), {**options, **grid}), None, RunSetup(workers=1))


def _describe(lower: _Circle, upper: _Circle, step: _Step) -> str:
    pair = f"{lower.name} and {upper.name}"
    if not step.is_confirmed:
        return (
            f"the overlap of {pair} cannot confirm that they are {abs(step.rise):g} mm apart, or which is on top. "
            "Look at the joint; if it is wrong, reconstruct each part by its own header."
        )
    measured = abs(step.match.shift) * step.slice_spacing
    used = "the header's" if step.best_rise == step.rise else "the overlap's"
    turned = f"; turned by {step.turn:.2f} degrees, which is undone" if step.turn else ""
    return f"{pair} are {abs(step.rise):g} mm apart, and {measured:.4g} by their overlap; {used} is used{turned}"
