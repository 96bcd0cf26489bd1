"""The methods by name, and which of them suits a scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from volrecon._engines.filters import WINDOWS
from volrecon._errors import InputError
from volrecon._geometry import values
from volrecon._geometry.angles import check_orbit
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._kernels.sampling import TAPS
from volrecon._methods import fbp, fdk, helical_li, wfbp
from volrecon._methods.stage import Recipe, Settings

PLANAR_CIRCLE = "a parallel or fan beam on a circle"
CONE_CIRCLE = "a cone beam on a circle"
PLANAR_HELIX = "a helix with a single row, or with rows that are separate slices"
CONE_HELIX = "a cone beam on a helix"
_FILTERING = ("filter", "cutoff", "interpolation")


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
}


def kind_of(orbit: Orbit) -> str:
    if orbit.is_helix:
        return CONE_HELIX if orbit.beam == "cone" and orbit.rows > 1 else PLANAR_HELIX
    return CONE_CIRCLE if orbit.beam == "cone" else PLANAR_CIRCLE


def choose(orbit: Orbit, name: str | None) -> tuple[str, str]:
    """The method to use and the reason."""
    kind = kind_of(orbit)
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


def make_recipe(name: str, orbit: Orbit, request: GridRequest, settings: Settings) -> Recipe:
    check_orbit(orbit)
    return METHODS[name].plan(orbit, request, settings)
