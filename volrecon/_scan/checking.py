"""The check before a reconstruction: what was only assumed is mended, and what was stated is kept and warned of."""

from dataclasses import dataclass, replace

from volrecon._checks.advice import MIRROR, Remedy, about_path, disagreements
from volrecon._checks.report import Finding, Report
from volrecon._checks.search import Examination
from volrecon._checks.verdict import Verdict
from volrecon._geometry.fitting import fit_orbit, upright_part
from volrecon._geometry.keys import axis_column, detector_shifts, is_auto
from volrecon._geometry.orbit import Orbit
from volrecon._options.groups import CorrectionOptions
from volrecon._scan.carried_axis import middle_circle, symmetry_of
from volrecon._scan.data import ORIENTATION_KEYS, ScanData
from volrecon._scan.examination import Subject, placing_corrections, plain_orbit
from volrecon._scan.resolution import resolve, resolve_air
from volrecon._scan.value_check import check_values

_LEAST_KEPT_ROWS = 0.7  # by the mending of a roll
_PATH_KEYS = ("vectors", "matrices", "heights", "axis_tilt")
_SHARED_BY_CIRCLES = {"axis_column", "detector_roll"}
# A key is stated if one that says the same is.
_SAME_AS = {"axis_column": ("detector_offset",), "feed_per_turn": ("heights",)}


@dataclass(frozen=True)
class Checked:
    scan: ScanData  # the one that was given, unless something was mended
    report: Report
    examination: Examination | None = None  # of all its views, if there was one


def check_scan(scan: ScanData, options: CorrectionOptions) -> Checked:
    checked = check_geometry(scan, options)
    return replace(
        checked, report=check_values(resolve_air(checked.scan), options, checked.report, checked.examination)
    )


def check_geometry(scan: ScanData, options: CorrectionOptions, is_turned: bool = False) -> Checked:
    resolved = resolve(scan)
    if plain_orbit(resolved) is None:
        return _check_carried(scan, resolved, options) or replace(_check_path(resolved, options), scan=scan)

    signs = _shift_signs(scan, resolved)
    if signs is not None:
        scan = scan.with_keys(detector_shifts=signs.changes["detector_shifts"])
        resolved = resolve(scan)
    subject, verdict = _examined(scan, resolved, options)
    if verdict.best.is_transposed and not is_turned and _may_turn(scan, options, verdict):
        return _turned(scan, options, verdict)

    advice = subject.advice(verdict)
    remedies = advice.remedies(doubts_signs=_is_assumed(scan, "angles") and _is_assumed(scan, "axis_column"))
    roll = advice.roll_about_stated_axis()
    if roll and not _is_assumed(scan, "axis_column") and _may_apply(scan, resolved, roll, verdict):
        remedies = [*(remedy for remedy in remedies if not set(remedy.mistakes) & set(roll.mistakes)), roll]
    applied = [remedy for remedy in remedies if _may_apply(scan, resolved, remedy, verdict)]
    findings = [remedy.applied() if remedy in applied else remedy.advised() for remedy in remedies]
    findings += [signs.applied()] if signs else []
    if applied:
        changes = {name: value for remedy in applied for name, value in remedy.changes.items()}
        scan = resolved.with_keys(**changes)
    return Checked(scan, _report(verdict, [*findings, *disagreements(verdict)]), subject.examination)


def _check_carried(scan: ScanData, resolved: ScanData, options: CorrectionOptions) -> Checked | None:
    """With heights or axis_tilt, the axis and the roll may be mended. None leaves the scan to `_check_path`."""
    if "angles" not in scan.keys:
        return None
    if (circle := middle_circle(resolved)) and plain_orbit(circle):
        report = (checked := check_geometry(circle, options)).report
        mended = {key for finding in report.findings if not finding.is_warning for key in finding.keys}
        if checked.scan.shape != circle.shape or checked.scan.source.orientation != circle.source.orientation:
            return None
        if not mended <= _SHARED_BY_CIRCLES:
            return None
        report = replace(report, summary=f"{report.summary}, in the middle circle")
        return Checked(
            resolved.with_keys(**{key: checked.scan.keys[key] for key in mended}) if mended else scan, report
        )
    is_laminography = scan.keys.get("axis_tilt") and "heights" not in scan.keys and not scan.keys.get("feed_per_turn")
    symmetry = symmetry_of(resolved) if is_laminography and not options.preprocess else None
    if not (symmetry and symmetry.is_found):
        return None
    summary = "checked: the mean view is symmetric about the axis; the rest of this geometry cannot be checked"
    stated = axis_column(resolved.keys, scan.shape[2])
    if not symmetry.contradicts(stated):
        return Checked(scan, Report(summary))
    found = round(symmetry.axis, 2)
    cause = f"the axis looks to be at column {found:g}, not {stated:.5g}"
    remedy = Remedy(("axis",), "axis_column", {"axis_column": found}, cause, f"set axis_column = {found:g}")
    if _is_assumed(scan, "axis_column"):
        return Checked(resolved.with_keys(**remedy.changes), Report(summary, findings=(remedy.applied(),)))
    return Checked(scan, Report("checked: the views do not fit this geometry", findings=(remedy.advised(),)))


def _check_path(scan: ScanData, options: CorrectionOptions) -> Checked:
    """A path that is given view by view is never changed. Of stacked circles, the middle one is examined."""
    subject = Subject.of_path(scan, placing_corrections(scan, options))
    if subject:
        verdict = subject.examination.verdict()
        key = next(name for name in _PATH_KEYS if name in scan.keys)
        findings = [*about_path(verdict, key), *disagreements(verdict, takes_shifts=False)]
        return Checked(scan, _report(verdict, findings), subject.examination)
    middle = middle_circle(scan)
    if middle is None:
        return Checked(scan, Report("the geometry cannot be checked: its path is no circle or even helix"))
    report = _check_path(resolve_air(middle), options).report
    return Checked(scan, replace(report, summary=f"{report.summary}, in the middle circle"))


def _examined(scan: ScanData, resolved: ScanData, options: CorrectionOptions) -> tuple[Subject, Verdict]:
    """The search for what was "auto" has been through all this already, if it saw the same views."""
    found = scan.memo.get("geometry")
    if found and found.examined and not (options.preprocess or options.crop):
        examination, verdict = found.examined
        return Subject(resolved, examination), verdict
    subject = Subject.of(resolved, placing_corrections(scan, options))
    return subject, subject.examination.verdict()


def _report(verdict: Verdict, findings: list[Finding]) -> Report:
    is_mended = not any(finding.is_warning for finding in findings)
    confidence = round(verdict.confidence(is_mended), 3)
    if not is_mended:
        summary = f"checked: the views do not fit this geometry (confidence {confidence:.2f})"
    elif not verdict.is_decided:
        return Report(f"the views can neither confirm nor contradict the geometry: {verdict.obstacle}")
    else:
        limit = "" if verdict.sees_motion else ", but cannot confirm the angles"
        summary = f"checked: the views agree under this geometry (confidence {confidence:.2f}){limit}"
    # The sides of views that stand on their side are the object's ends.
    return Report(summary, confidence, tuple(findings), air=None if verdict.best.is_transposed else 0.0)


def _is_assumed(scan: ScanData, key: str) -> bool:
    """Whether neither the user nor the file vouches for the key. A reader's guess and a default do not count."""
    contents = scan.contents
    names = (key, *_SAME_AS.get(key, ()))
    if is_auto(scan.keys.get(key)):
        return True
    return all(
        name not in contents.sources or name in contents.assumed or name in contents.unconfirmed for name in names
    )


def _may_apply(scan: ScanData, resolved: ScanData, remedy: Remedy, verdict: Verdict) -> bool:
    """A flip that was merely left out is never set: the stated angles may be at fault, and the volume be mirrored."""
    if verdict.best.is_transposed or verdict.is_contradicted or remedy.changes.keys() & set(ORIENTATION_KEYS):
        return False
    if not _is_assumed(scan, remedy.key) or (remedy.key == "feed_per_turn" and not verdict.stated.feed):
        return False
    if remedy.key == "angles" and "angles" not in scan.contents.assumed and "direction" not in remedy.mistakes:
        return False  # only their sign was in doubt
    if remedy.key == "angles" and {"span", "unit"} & set(verdict.mistakes) and "angles" not in scan.contents.assumed:
        return False
    if remedy.key == "feed_per_turn" and "direction" in verdict.mistakes and not _is_assumed(scan, "angles"):
        return False
    if remedy.key == "detector_roll":
        # About a wrong axis, a roll would blur the rows in which that axis is right.
        is_axis_right = "axis" in remedy.mistakes or "axis" not in verdict.mistakes
        has_axis = is_axis_right or _is_assumed(scan, "axis_column")
        return has_axis and _keeps_its_rows(resolved.with_keys(**remedy.changes))
    return True


def _keeps_its_rows(scan: ScanData) -> bool:
    geometry = scan.geometry
    upright = upright_part(geometry) if isinstance(geometry, Orbit) else fit_orbit(geometry)
    return upright is not None and upright.rows >= _LEAST_KEPT_ROWS * geometry.rows


def _may_turn(scan: ScanData, options: CorrectionOptions, verdict: Verdict) -> bool:
    """Level layers that fill the view look like a cylinder on its side, unless something is seen to turn."""
    counts_pixels = options.crop or options.preprocess or scan.part_of
    is_open = all(name not in scan.contents.sources or _is_assumed(scan, name) for name in ORIENTATION_KEYS[1:])
    return (
        _is_assumed(scan, "transpose")
        and verdict.sees_motion
        and not counts_pixels
        and (is_open or "transpose" in scan.contents.assumed)
    )


def _turned(scan: ScanData, options: CorrectionOptions, verdict: Verdict) -> Checked:
    """A detector on its side is transposed and perhaps flipped, so the flip is chosen that suits the stated angles."""
    now = scan.source.orientation
    is_reversed = verdict.best.is_reversed and not _is_assumed(scan, "angles")
    wanted = {
        "transpose": not now.transpose,
        "flip_rows": now.flip_columns,
        "flip_columns": now.flip_rows != is_reversed,
    }
    keys = {name: value for name, value in wanted.items() if value != getattr(now, name)}
    checked = check_geometry(scan.reoriented(keys), options, is_turned=True)
    listed = " and ".join(f"{name} = {str(value).lower()}" for name, value in keys.items())
    text = (
        f"the views look transposed: the axis runs along a row. {listed} is used; add that to the geometry. Changing "
        f"flip_rows{' and the sign of the feed' * bool(verdict.stated.feed)} would fit as well. {MIRROR}"
    )
    finding = Finding("geometry", tuple(keys), True, text)
    return replace(checked, report=replace(checked.report, findings=(finding, *checked.report.findings)))


def _shift_signs(scan: ScanData, resolved: ScanData) -> Remedy | None:
    """For a vendor's shifts whose direction no real scan has confirmed."""
    if "detector_shifts" not in scan.contents.unconfirmed:
        return None
    signs = Subject.of(resolved).examination.shift_signs()
    if signs == (1, 1):
        return None
    which = " and ".join(name for name, sign in zip(("row", "column"), signs, strict=True) if sign < 0)
    changes = {"detector_shifts": detector_shifts(scan.keys, scan.shape[0]) * signs}
    cause = "the views agree better with the file's shifts the other way round"
    return Remedy((), "detector_shifts", changes, cause, f"negate their {which} part")
