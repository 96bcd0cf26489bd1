"""The methods by name, and which of them suits a scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from volrecon._corrections.upright import Upright
from volrecon._engines.filters import WINDOWS
from volrecon._errors import InputError
from volrecon._geometry import values
from volrecon._geometry.angles import check_orbit, sparsity_warnings
from volrecon._geometry.fitting import fit_orbit
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import Geometry
from volrecon._kernels.sampling import TAPS
from volrecon._methods import fbp, fdk, grangeat, helical_li, katsevich, wfbp
from volrecon._methods.stage import Recipe, Settings

PLANAR_CIRCLE = "a parallel or fan beam on a circle"
CONE_CIRCLE = "a cone beam on a circle"
PLANAR_HELIX = "a helix with a single row, or with rows that are separate slices"
CONE_HELIX = "a cone beam on a helix"
FREE_PATH = "a cone beam on a path that is neither a circle nor a helix about z"
OPTIONS = ("filter", "cutoff", "interpolation", "slice_thickness", "extend_views", "iterations")
_FILTERING = ("filter", "cutoff", "interpolation", "extend_views")


@dataclass(frozen=True)
class Method:
    plan: Callable[[Any, GridRequest, Settings], Recipe]
    scans: tuple[str, ...]
    options: tuple[str, ...] = _FILTERING


# The first method that suits a scan is its default.
METHODS = {
    "fbp": Method(fbp.plan, (PLANAR_CIRCLE,)),
    "fdk": Method(fdk.plan, (CONE_CIRCLE,)),
    "wfbp": Method(wfbp.plan, (CONE_HELIX,)),
    "helical-180li": Method(helical_li.plan_180, (PLANAR_HELIX, CONE_HELIX), (*_FILTERING, "slice_thickness")),
    "helical-360li": Method(helical_li.plan_360, (PLANAR_HELIX, CONE_HELIX), (*_FILTERING, "slice_thickness")),
    "katsevich": Method(katsevich.plan, (CONE_HELIX,), _FILTERING[:3]),
    "grangeat": Method(grangeat.plan, (FREE_PATH, CONE_CIRCLE, CONE_HELIX), ()),
}


def _orbit_of(geometry: Geometry) -> Orbit | None:
    return geometry if isinstance(geometry, Orbit) else fit_orbit(geometry)


def kind_of(geometry: Geometry) -> str:
    if (orbit := _orbit_of(geometry)) is None:
        return FREE_PATH
    if orbit.is_helix:
        return CONE_HELIX if orbit.beam == "cone" and orbit.rows > 1 else PLANAR_HELIX
    return CONE_CIRCLE if orbit.beam == "cone" else PLANAR_CIRCLE


def choose(geometry: Geometry, name: str | None) -> tuple[str, str]:
    """The method to use and the reason."""
    kind = kind_of(geometry)
    suitable = [candidate for candidate, method in METHODS.items() if kind in method.scans]
    if name is None:
        return suitable[0], f"the scan is {kind}"
    name = values.word("method", name, METHODS)
    if name not in suitable:
        raise InputError(f"{name} does not suit this scan, which is {kind}. Use {' or '.join(suitable)}.")
    return name, "as asked"


def check_settings(name: str, options: Mapping[str, Any]) -> Settings:
    """The settings of method `name`, from the `options` that are not None."""
    checks: dict[str, Callable[[Any], Any]] = {
        "filter": lambda value: values.word("filter", value, WINDOWS),
        "cutoff": lambda value: values.number("the cut-off", value, positive=True),
        "interpolation": lambda value: values.word("interpolation", value, TAPS),
        "extend_views": lambda value: values.number("the attenuation for extend_views", value, positive=True),
        "slice_thickness": lambda value: values.number("the slice thickness", value, positive=True),
    }
    given = {option: value for option, value in options.items() if value is not None}
    for option in given.keys() - set(METHODS[name].options):
        takers = [other for other, method in METHODS.items() if option in method.options]
        remedy = f", or use {' or '.join(takers)}" if takers else ""
        raise InputError(f"{name} has no option '{option.replace('_', '-')}'. Leave it out{remedy}.")
    settings = Settings(**{option: checks[option](value) for option, value in given.items()})
    if settings.cutoff > 1:
        raise InputError(f"the cut-off is a share of the Nyquist frequency, at most 1, not {settings.cutoff:g}.")
    return settings


def _with_sampling_check(recipe: Recipe, geometry: Geometry) -> Recipe:
    if not isinstance(geometry, Orbit):
        return recipe
    return replace(recipe, warnings=[*recipe.warnings, *sparsity_warnings(geometry, min(recipe.grid.voxel_size[1:]))])


def make_recipe(name: str, geometry: Geometry, request: GridRequest, settings: Settings) -> Recipe:
    method = METHODS[name]
    if isinstance(geometry, Orbit):
        check_orbit(geometry)
    if isinstance(geometry, Orbit) or FREE_PATH in method.scans:
        return _with_sampling_check(method.plan(geometry, request, settings), geometry)
    orbit = fit_orbit(geometry)
    assert orbit is not None
    check_orbit(orbit)
    recipe, upright = _with_sampling_check(method.plan(orbit, request, settings), orbit), Upright(geometry, orbit)
    notes = [f"the vectors follow: {orbit.describe()}", *recipe.notes]
    if not upright.is_needed:
        return replace(recipe, notes=notes)
    return replace(recipe, notes=[*notes, "views are resampled to an upright detector"], upright=upright)
