"""Which method suits a scan, and asking it for its plan."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import NamedTuple

from volrecon._corrections.upright import Straightened, Upright
from volrecon._errors import InputError
from volrecon._geometry.angles import check_orbit, sparsity_warnings
from volrecon._geometry.circles import stacked_circles
from volrecon._geometry.fitting import fit_orbit, upright_part
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import FreePath, Geometry
from volrecon._methods import stacked
from volrecon._methods.method_plan import MethodPlan
from volrecon._methods.registry import METHODS, Method, ScanKind
from volrecon._options.groups import Settings


class Choice(NamedTuple):
    name: str
    reason: str


def kind_of(geometry: Geometry) -> ScanKind:
    orbit = geometry if isinstance(geometry, Orbit) else fit_orbit(geometry)
    if orbit is None:
        is_stacked = isinstance(geometry, FreePath) and stacked_circles(geometry)
        return ScanKind.CONE_CIRCLES if is_stacked else ScanKind.FREE_PATH
    if orbit.is_helix:
        return ScanKind.CONE_HELIX if orbit.beam == "cone" and orbit.rows > 1 else ScanKind.PLANAR_HELIX
    return ScanKind.CONE_CIRCLE if orbit.beam == "cone" else ScanKind.PLANAR_CIRCLE


def choose(geometry: Geometry, name: str | None) -> Choice:
    """The method that the user named, if it suits the scan; with no name, the scan's default."""
    kind = kind_of(geometry)
    suitable = {candidate: method for candidate, method in METHODS.items() if kind in method.scans}
    if name is None:
        return Choice(next(iter(suitable)), f"the scan is {kind.value}")
    if name not in suitable:
        is_analytic = METHODS[name].is_analytic
        alike = [
            other for other, method in suitable.items() if method.is_suggested and method.is_analytic == is_analytic
        ]
        raise InputError(f"{name} does not suit this scan, which is {kind.value}. Use {' or '.join(alike[:5])}.")
    return Choice(name, "as asked")


def plan_method(name: str, geometry: Geometry, request: GridRequest, settings: Settings) -> MethodPlan:
    """The plan of a method that suits `geometry`."""
    method = METHODS[name]
    if isinstance(geometry, Orbit) and not geometry.is_upright:
        return _plan_straightened(method, geometry, request, settings)
    if isinstance(geometry, Orbit):
        return _plan_on_orbit(method, geometry, request, settings)
    if ScanKind.FREE_PATH in method.scans:
        return _plan(method, geometry, request, settings)
    if kind_of(geometry) is ScanKind.CONE_CIRCLES:
        plan_circle = partial(_plan_on_fitted_orbit, method, settings=settings)
        return stacked.plan(stacked_circles(geometry), request, plan_circle)
    return _plan_on_fitted_orbit(method, geometry, request, settings)


def _plan(method: Method, geometry: Geometry, request: GridRequest, settings: Settings) -> MethodPlan:
    module, _, function = method.plan.partition(".")
    return getattr(import_module(f"volrecon._methods.{module}"), function)(geometry, request, settings)


def _plan_on_orbit(method: Method, orbit: Orbit, request: GridRequest, settings: Settings) -> MethodPlan:
    check_orbit(orbit)
    plan = _plan(method, orbit, request, settings)
    if not method.is_analytic:
        return plan
    return replace(plan, warnings=[*plan.warnings, *sparsity_warnings(orbit, min(plan.grid.voxel_size[1:]))])


def _plan_straightened(method: Method, measured: Orbit, request: GridRequest, settings: Settings) -> MethodPlan:
    orbit = upright_part(measured)
    if orbit is None:
        raise InputError(
            f"detector_roll and detector_shifts leave less than half of the {measured.rows} x {measured.columns} "
            "pixels in every view. Check that the shifts are in mm, and keep more rows."
        )
    plan = _plan_on_orbit(method, orbit, request, settings)
    notes = [*plan.notes, "views are resampled to an upright detector"]
    return replace(plan, notes=notes, upright=Straightened(measured, orbit))


def _plan_on_fitted_orbit(method: Method, path: FreePath, request: GridRequest, settings: Settings) -> MethodPlan:
    orbit = fit_orbit(path)
    assert orbit is not None
    plan = _plan_on_orbit(method, orbit, request, settings)
    notes = [f"the vectors follow: {orbit.describe()}", *plan.notes]
    upright = Upright(path, orbit)
    if not upright.is_needed:
        return replace(plan, notes=notes)
    return replace(plan, notes=[*notes, "views are resampled to an upright detector"], upright=upright)
