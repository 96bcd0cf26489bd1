"""Which method a scan gets by default, and which ones a refusal may recommend."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._geometry.angles import find_arc
from volrecon._geometry.fitting import fit_orbit
from volrecon._geometry.free_field import is_one_sided
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.orbit import TURN, Orbit
from volrecon._geometry.varying_feed import fit_varying_helix
from volrecon._geometry.vectors import Geometry
from volrecon._methods.method_plan import Unsuited
from volrecon._methods.registry import ANY_PATH_METHOD, METHODS, ScanKind, check_settings
from volrecon._methods.selection import kind_of, plan_method
from volrecon._methods.silhouettes import Silhouettes
from volrecon._methods.wide_cones import calls_for_hybrid, half_cone

_WIDEST_TOMOSYNTHESIS = math.radians(91)
_HOPELESS_PITCH = 8  # at which a voxel is seen over 45 degrees
_FLAT = 0.01  # the thickness of a path over its width
_MOST_RECOMMENDED = 5
_FIRST_RECOMMENDED = ("wfbp", "helical-180li", "helical-360li", "katsevich", ANY_PATH_METHOD, "cgls", "tv")


class Choice(NamedTuple):
    name: str
    reason: str
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Chooser:
    """With `look`, which gives a view, it also knows whether the views cut off the object."""

    geometry: Geometry
    look: Callable[[int], NDArray] | None = None

    @cached_property
    def _kind(self) -> ScanKind:
        return kind_of(self.geometry)

    @cached_property
    def _orbit(self) -> Orbit | None:
        return self.geometry if isinstance(self.geometry, Orbit) else fit_orbit(self.geometry)

    def choose(self, name: str | None, settings: Collection[str] = ()) -> Choice:
        """The method that the user named, if it takes this kind of scan. With no name, the scan's default.

        `settings` are the names of those that the user gave.
        """
        if name is None:
            return self._default(settings)
        if self._kind not in METHODS[name].scans:
            raise InputError(f"{name} does not suit this scan, which is {self._kind.value}. {self._advice(name)}")
        return Choice(name, "as asked")

    @contextmanager
    def advising(self, name: str) -> Iterator[None]:
        """Where method `name` refuses the scan, add those that would not."""
        try:
            yield
        except Unsuited as refusal:
            raise InputError(f"{refusal} {self._advice(name)}") from None

    def analytic(self, option: str) -> str:
        """The best method of that sort, however poor, for an `option` that needs one."""
        for name in self._takers():
            if METHODS[name].is_analytic and not self._objection(name):
                return name
        raise InputError(f"no analytic method takes this scan, which is {self._kind.value}. Leave out {option}.")

    def accepts(self, name: str) -> bool:
        return self._kind in METHODS[name].scans and not self._objection(name)

    def _takers(self) -> Iterator[str]:
        return (name for name, method in METHODS.items() if self._kind in method.scans)

    def _default(self, settings: Collection[str]) -> Choice:
        reason = f"the scan is {self._kind.value}"
        first = next(self._takers())
        self._check_pitch()
        if not METHODS[first].is_analytic:
            return self._iterative(f"{reason}, which no analytic method takes")
        # A setting that only the analytic method has says that the user wants it, even where it is a poor choice.
        is_wanted = not set(settings) <= set(METHODS[ANY_PATH_METHOD].options)
        objection = (None if is_wanted else self._weakness(first)) or self._objection(first)
        if not objection:
            return self._for_a_wide_helix(reason) or Choice(first, reason)
        if self._kind is ScanKind.CONE_HELIX and not self._objection("helical-180li"):
            return Choice("helical-180li", f"{reason}, and {objection}")
        return self._iterative(f"{reason}, and no analytic method fits: {objection}")

    def _iterative(self, reason: str) -> Choice:
        warning = (
            "the rays all come from one side, so objects are drawn out along them and their values are too low. A grid "
            "that is no thicker than the object helps, and so does --method tv."
        )
        return Choice(ANY_PATH_METHOD, reason, (warning,) if is_one_sided(self.geometry) else ())

    def _check_pitch(self) -> None:
        orbit = self._orbit
        if self._kind is ScanKind.CONE_HELIX and orbit and orbit.pitch > _HOPELESS_PITCH:
            apart = np.abs(orbit.heights - orbit.heights[0]) > abs(orbit.feed) / orbit.pitch
            raise InputError(
                f"at pitch {orbit.pitch:.3g} the views have no region in common: already view {int(apart.argmax())} "
                "misses what view 0 sees of the axis. Check feed_per_turn or the heights, which are in mm."
            )

    def _for_a_wide_helix(self, reason: str) -> Choice | None:
        orbit = self._orbit
        if self._kind is not ScanKind.CONE_HELIX or orbit is None or not calls_for_hybrid(orbit):
            return None
        if not isinstance(self.geometry, Orbit) and fit_varying_helix(self.geometry):  # which only wfbp follows
            return None
        degrees = math.degrees(half_cone(orbit))
        return Choice("helical-hybrid", f"{reason}, and the cone is wide: its half angle is {degrees:.3g} degrees")

    def _weakness(self, name: str) -> str | None:
        """Why a method that takes the scan should not be its default."""
        orbit = self._orbit
        if orbit and not orbit.is_helix and (arc := find_arc(orbit.angles, TURN)).length < _WIDEST_TOMOSYNTHESIS:
            return f"the views cover only {math.degrees(arc.length):.3g} degrees"
        if METHODS[name].needs_whole_object and not isinstance(self.geometry, Orbit):
            sources = self.geometry.sources
            extents = np.linalg.svd(sources - sources.mean(axis=0), compute_uv=False)
            if len(extents) < 3 or extents[2] <= _FLAT * extents[0]:
                return "the sources lie in one plane, so they miss planes through the volume"
        return None

    def _objection(self, name: str) -> str | None:
        """Why a method would refuse the scan."""
        if set(METHODS[name].scans) == set(ScanKind):
            return None
        try:
            plan_method(name, self.geometry, GridRequest(), check_settings(name, {}))
        except Unsuited as refusal:
            return str(refusal).partition(". ")[0].rstrip(".")
        except InputError:
            return None  # about the default grid or the scan itself; the real plan will say so if it still holds
        if METHODS[name].needs_whole_object and self.look and Silhouettes(self.look, self.geometry.shape[0]).cut_edges:
            return f"the views cut off the object, which {name} needs whole"
        return None

    def _advice(self, refused: str) -> str:
        """Only methods that would not refuse in turn, and first those of the same sort."""

        def rank(name: str) -> tuple[bool, bool]:
            is_alike = METHODS[name].is_analytic == METHODS[refused].is_analytic
            return not is_alike, name not in (next(self._takers()), *_FIRST_RECOMMENDED)

        others = [name for name in self._takers() if name != refused and METHODS[name].is_suggested]
        if self.look is None or self._orbit:  # it is not known that the object fits, or there are better methods
            others = [name for name in others if not METHODS[name].needs_whole_object]
        working = (name for name in sorted(others, key=rank) if not self._objection(name))
        return f"Use {' or '.join(islice(working, _MOST_RECOMMENDED))}, or leave out --method."
