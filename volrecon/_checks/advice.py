"""From a verdict to the keys of a geometry file that fit, and to words."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from volrecon._checks.pose import Parameter
from volrecon._checks.report import Finding
from volrecon._checks.verdict import Mistake, Verdict
from volrecon._geometry import values
from volrecon._geometry.keys import Keys, Orientation, angles_in_degrees
from volrecon._geometry.orbit import Orbit

MIRROR = "The two differ by a mirror image, which no data can tell."
KEY_OF: Mapping[Parameter, str] = {
    "axis": "axis_column",
    "roll": "detector_roll",
    "slant": "detector_slant",
    "distance": "source_to_detector",
    "feed": "feed_per_turn",
}
_SAME_COLUMN = 0.75  # pixels
_SAME_FEED = 0.02  # as a share, beyond its error
_SAME_SPAN = 0.004


@dataclass(frozen=True)
class Remedy:
    """For one mistake, or for several with one cause."""

    mistakes: tuple[Mistake, ...]
    key: str  # whose standing, assumed or stated, decides whether it may be applied
    changes: Mapping[str, object]
    cause: str
    action: str
    rivals: tuple[str, ...] = ()  # other keys that would do as well

    def applied(self) -> Finding:
        text = f"{self.cause}. {self.key} was only assumed, so this was done: {self.action}"
        return Finding("geometry", tuple(self.changes), False, text)

    def advised(self, alternative: bool = True) -> Finding:
        flips = " and ".join(f"change {name}" for name in self.rivals)
        other = f", or else {flips}. {MIRROR}" if self.rivals and alternative else "."
        text = f"{self.cause}. {self.action[0].upper()}{self.action[1:]}{other}"
        return Finding("geometry", (*self.changes, *self.rivals), True, text)


def shown(value: float) -> float:
    """Rounded, so that a key that is typed in from a message gives the same volume."""
    return float(f"{value:.5g}")


@dataclass(frozen=True)
class Advice:
    """`orbit` is the one that was examined; its first column is the scan's `first_column`."""

    verdict: Verdict
    orbit: Orbit
    keys: Keys
    first_column: int
    columns: int  # of the scan

    def value(self, name: Parameter) -> float:
        pose = self.verdict.best
        if name == "axis":
            return round(pose.axis + (0 if pose.is_transposed else self.first_column), 2)
        return round(pose[name], 3) if name in ("roll", "slant") else shown(pose[name])

    def remedies(self, doubts_signs: bool = False) -> list[Remedy]:
        """The first that covers a mistake is the one given.

        Flipped columns explain a reversed rotation and a mirrored axis at once, unless one `doubts_signs` of both.
        """
        chosen: list[Remedy] = []
        left = set(self.verdict.mistakes)
        for remedy in self._candidates(self.verdict.mistakes):
            if left >= set(remedy.mistakes) and not (doubts_signs and remedy.mistakes == ("direction", "axis")):
                chosen.append(remedy)
                left -= set(remedy.mistakes)
        return chosen

    def _candidates(self, mistakes: Collection[Mistake]) -> Iterator[Remedy]:
        if "transpose" in mistakes:
            yield self._transpose()
        if {"unit", "span", "direction"} & set(mistakes):
            if "direction" in mistakes and "axis" in mistakes and self._is_axis_mirrored:
                flip = not Orientation.from_keys(self.keys).flip_columns
                cause = "the columns look flipped: the axis lies at the mirror image of its place, and turns backwards"
                action = f"set flip_columns = {_toml(flip)}"
                yield Remedy(("direction", "axis"), "angles", {"flip_columns": flip}, cause, action)
            yield from self._angles(mistakes)
        if "feed" in mistakes:
            yield self._feed()
        if "distance" in mistakes:
            distance = self.value("distance")
            ratio = self.orbit.source_to_detector / distance
            cause = f"the fan angle looks wrong with source_to_detector = {self.orbit.source_to_detector:g}"
            action = f"set source_to_detector = {distance:g}, unless pixel_size should be {ratio:.3g} times as large"
            yield Remedy(("distance",), "source_to_detector", {"source_to_detector": distance}, cause, action)
        if "axis" in mistakes:
            yield self._axis()
        if "roll" in mistakes:
            roll = self.value("roll")
            cause = f"the detector looks rolled by {roll:g} degrees, not {self.verdict.stated.roll:g}"
            yield Remedy(("roll",), "detector_roll", {"detector_roll": roll}, cause, f"set detector_roll = {roll:g}")

    def roll_about_stated_axis(self) -> Remedy | None:
        """For an axis that was measured in one row of a rolled detector, and is right there.

        The axis then still passes through the stated column, but axis_column counts in the source's plane.
        """
        best = self.verdict.best
        if not {"axis", "roll"} <= set(self.verdict.mistakes) or self.verdict.stated.roll or best.is_transposed:
            return None
        orbit = self.orbit
        height = (self.verdict.stated.axis - best.axis) * orbit.column_pitch / math.tan(math.radians(best.roll))
        row = float(orbit.row_at(height))
        if not 0 <= row <= orbit.rows - 1:
            return None
        roll = self.value("roll")
        column = self.value("axis")
        cause = (
            f"the detector looks rolled by {roll:g} degrees, so the axis crosses the stated column "
            f"{self.verdict.stated.axis + self.first_column:g} only near row {row:.0f}"
        )
        action = f"set detector_roll = {roll:g}, with axis_column = {column:g} for the same axis in the source's plane"
        return Remedy(("roll", "axis"), "detector_roll", {"detector_roll": roll, "axis_column": column}, cause, action)

    def _transpose(self) -> Remedy:
        now = Orientation.from_keys(self.keys)
        changes = {"transpose": not now.transpose}
        if now.flip_rows != now.flip_columns:
            changes.update(flip_rows=now.flip_columns, flip_columns=now.flip_rows)
        action = "set " + " and ".join(f"{name} = {_toml(value)}" for name, value in changes.items())
        return Remedy(
            ("transpose",), "transpose", changes, "the views look transposed: the axis runs along a row", action
        )

    @property
    def _is_axis_mirrored(self) -> bool:
        stated = self.verdict.stated.axis + self.first_column
        return (
            not self.verdict.best.is_transposed and abs(self.value("axis") + stated - self.columns + 1) < _SAME_COLUMN
        )

    @property
    def _is_feed_reversed(self) -> bool:
        stated = self.verdict.stated.feed
        slack = _SAME_FEED * abs(stated) + 4 * self.verdict.errors.get("feed", 0.0)
        return "feed" in self.verdict.mistakes and abs(self.verdict.best.feed + stated) < slack

    def _span(self) -> float:
        """A half or a whole turn, with or without its closing view, if the views allow it."""
        span = self.verdict.best.span * (math.pi / 180 if "unit" in self.verdict.mistakes else 1)
        length = float(np.ptp(self.orbit.angles))
        views = len(self.orbit.angles)
        usual = [turn / length * share for turn in (math.pi, 2 * math.pi) for share in (1, 1 - 1 / views)]
        nearest = min(usual, key=lambda one: abs(one - span))
        return nearest if "span" in self.verdict.mistakes and abs(nearest / span - 1) < _SAME_SPAN else span

    def _scaled_angles(self, factor: float) -> object:
        given = self.keys["angles"]
        if isinstance(given, Mapping):
            start = values.number("start", given.get("start", 0))
            return {"start": start * factor + 0.0, "step": values.number("step", given["step"]) * factor}
        return angles_in_degrees(self.keys, len(self.orbit.angles)) * factor

    def _angles(self, mistakes: Collection[Mistake]) -> Iterator[Remedy]:
        """Each later remedy's angles hold the earlier ones' change as well."""
        factor = self._span()
        length = math.degrees(float(np.ptp(self.orbit.angles)))
        angles = self._scaled_angles(factor)
        if "unit" in mistakes:
            cause = (
                f"the angles span {length:.0f} degrees, and the views fit them only if degrees were taken for radians"
            )
            action = f"correct their unit, so that they span {length * factor:.5g} degrees{_typed(angles)}"
            yield Remedy(("unit",), "angles", {"angles": angles}, cause, action)
        if "span" in mistakes:
            cause = f"the angles look wrong: the views span {length * factor:.5g} degrees, not {length:.5g}"
            action = f"multiply the angles by {factor:.5g}{_typed(angles)}"
            yield Remedy(("span",), "angles", {"angles": angles}, cause, action)
        angles = self._scaled_angles(-factor)
        cause = "the rotation direction looks reversed: opposite rays agree better the other way round"
        action = f"negate the angles{_typed(angles)}"
        if self._is_feed_reversed:
            action += " and keep feed_per_turn"
            rivals = ("flip_columns", "flip_rows")
            yield Remedy(("direction", "feed"), "angles", {"angles": angles}, cause, action, rivals)
        changes = {"angles": angles}
        if (feed := self.verdict.stated.feed) and "heights" not in self.keys:
            changes["feed_per_turn"] = -feed
            action += f" and set feed_per_turn = {-feed:g}"
        yield Remedy(("direction",), "angles", changes, cause, action, ("flip_columns",))

    def _feed(self) -> Remedy:
        stated = self.verdict.stated.feed
        sign = -1 if self.verdict.best.is_reversed else 1
        feed = sign * (-stated if self._is_feed_reversed else self.value("feed"))
        action = f"set feed_per_turn = {feed:g}" + " in place of heights" * ("heights" in self.keys)
        if feed * sign * stated < 0:
            cause = "the feed or the order of the rows looks reversed"
            size = f" with feed_per_turn = {-feed:g}" * (not self._is_feed_reversed)
            return Remedy(("feed",), "feed_per_turn", {"feed_per_turn": feed}, cause, action, (f"flip_rows{size}",))
        cause = f"the feed looks wrong: opposite rays do not meet with feed_per_turn = {stated:g}"
        return Remedy(("feed",), "feed_per_turn", {"feed_per_turn": feed}, cause, action)

    def _axis(self) -> Remedy:
        column = self.value("axis")
        action = f"set axis_column = {column:g}"
        if self.verdict.best.is_transposed:
            return Remedy(("axis",), "axis_column", {"axis_column": column}, "the axis is then off the middle", action)
        stated = self.verdict.stated.axis + self.first_column
        cause = f"the views put the axis at column {column:g}, not {stated:.2f}"
        if "detector_offset" in self.keys and "axis_column" not in self.keys:
            offset = ((self.columns - 1) / 2 - column) * self.orbit.column_pitch
            action += f" (the same as {offset:.4g} mm for the column part of detector_offset)"
        rivals = ("flip_columns",) if self._is_axis_mirrored and self.orbit.beam == "parallel" else ()
        return Remedy(("axis",), "axis_column", {"axis_column": column}, cause, action, rivals)


def _toml(flag: bool) -> str:
    return str(flag).lower()


def _typed(angles: object) -> str:
    if not isinstance(angles, Mapping):
        return ""
    return f" (angles = {{ start = {angles['start']:.7g}, step = {angles['step']:.7g} }})"


def about_path(verdict: Verdict, key: str) -> list[Finding]:
    """A path that is given view by view has no key for one number, so this says what to change in whatever made it."""
    best = verdict.best
    stated = verdict.stated
    faults: Mapping[Mistake, str] = {
        "transpose": "the views look transposed (see transpose)",
        "direction": "the rotation looks reversed, or the columns flipped (see flip_columns)",
        "span": f"the angles look {1 / best.span:.4g} times too large",
        "feed": f"the feed looks like {best.feed:.4g} mm a turn, not {stated.feed:.4g} (for its sign, see flip_rows)",
        "distance": f"the detector looks {best.distance:.5g} mm from the source, not {stated.distance:.5g}",
        "axis": f"the axis lies {best.axis - stated.axis:+.2f} columns from where it was put",
        "roll": f"the detector looks rolled by a further {best.roll:.2f} degrees",
    }
    found = [text for mistake, text in faults.items() if mistake in verdict.mistakes]
    text = f"the views do not fit the path that `{key}` gives: {'; '.join(found)}. Correct it."
    return [Finding("geometry", (key,), True, text)] if found else []


def disagreements(verdict: Verdict, takes_shifts: bool = True) -> list[Finding]:
    """What is left when the best pose is taken. A path that is given view by view has no detector_shifts."""
    remedy = 'set detector_shifts = "auto"' if takes_shifts else "put each view's shift into its geometry"
    if verdict.jitter:
        text = (
            f"the views jump on the detector, by roughly {verdict.jitter:.1f} pixels rms, so expect a blurred "
            f"volume. If they are in the order of their angles, {remedy}."
        )
        return [Finding("geometry", ("detector_shifts",), True, text)]
    if verdict.is_contradicted:
        text = (
            "opposite rays disagree under every geometry that was tried, so expect a blurred volume. Check the angles, "
            f"the beam and the order of the views; if the object moved, {remedy}."
        )
        return [Finding("geometry", ("angles",), True, text)]
    return []
