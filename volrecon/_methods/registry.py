"""The methods by name, their options, and which of them suits a scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

from volrecon._corrections.upright import Upright
from volrecon._engines import ridges
from volrecon._engines.filters import WINDOWS
from volrecon._engines.fourier import Cormack, DirectFourier, Fourmont, Gridding
from volrecon._errors import InputError
from volrecon._geometry import values
from volrecon._geometry.angles import check_orbit, sparsity_warnings
from volrecon._geometry.fitting import fit_orbit
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import Geometry
from volrecon._kernels.sampling import TAPS
from volrecon._methods import fbp, fdk, fourier, grangeat, helical_li, iterative, katsevich, rbf, solvers, wfbp
from volrecon._methods.stage import Recipe, Settings

PLANAR_CIRCLE = "a parallel or fan beam on a circle"
CONE_CIRCLE = "a cone beam on a circle"
PLANAR_HELIX = "a helix with a single row, or with rows that are separate slices"
CONE_HELIX = "a cone beam on a helix"
FREE_PATH = "a cone beam on a path that is neither a circle nor a helix about z"
_ANY = (PLANAR_CIRCLE, CONE_CIRCLE, PLANAR_HELIX, CONE_HELIX, FREE_PATH)
OPTIONS = tuple(option.name for option in fields(Settings))
_WINDOWED = ("filter", "cutoff", "extend_views")
_FILTERING = (*_WINDOWED, "interpolation")
_FOURIER = (*_WINDOWED, "slice_thickness")
_ITERATING = ("iterations", "tolerance", "start")


@dataclass(frozen=True)
class Method:
    plan: Callable[[Any, GridRequest, Settings], Recipe]
    scans: tuple[str, ...]  # one that takes FREE_PATH is given vectors as they are; the others get the orbit
    options: tuple[str, ...] = _FILTERING
    defaults: Mapping[str, Any] = field(default_factory=dict)  # in place of those of Settings
    is_analytic: bool = True


def _analytic(geometry: Geometry, request: GridRequest) -> Recipe:
    return make_recipe(choose(geometry, None)[0], geometry, request, Settings(filter="hann"))


def _fourier(engine: Any, *options: str) -> Method:
    return Method(partial(fourier.plan, engine), (PLANAR_CIRCLE, PLANAR_HELIX), (*_FOURIER, *options))


def _iterative(solver: Any, *options: str, scans: tuple[str, ...] = _ANY, **defaults: Any) -> Method:
    return Method(partial(iterative.plan, solver, _analytic), scans, (*_ITERATING, *options), defaults, False)


# The first method that suits a scan is its default.
METHODS = {
    "fbp": Method(fbp.plan, (PLANAR_CIRCLE,)),
    "fdk": Method(fdk.plan, (CONE_CIRCLE,)),
    "wfbp": Method(wfbp.plan, (CONE_HELIX,)),
    "helical-180li": Method(helical_li.plan_180, (PLANAR_HELIX, CONE_HELIX), (*_FILTERING, "slice_thickness")),
    "helical-360li": Method(helical_li.plan_360, (PLANAR_HELIX, CONE_HELIX), (*_FILTERING, "slice_thickness")),
    "katsevich": Method(katsevich.plan, (CONE_HELIX,), ("filter", "cutoff", "interpolation")),
    "grangeat": Method(grangeat.plan, (FREE_PATH, CONE_CIRCLE, CONE_HELIX), ()),
    "gridding": _fourier(Gridding),
    "fourmont": _fourier(Fourmont, "oversampling"),
    "direct-fourier": _fourier(DirectFourier, "oversampling"),
    "cormack": _fourier(Cormack),
    "art": _iterative(solvers.Art, "relaxation", "non_negative", scans=(PLANAR_CIRCLE,), iterations=10, relaxation=0.1),
    "sirt": _iterative(solvers.Sart, "relaxation", "non_negative", iterations=100, relaxation=1.8),
    "os-sart": _iterative(solvers.Sart, "relaxation", "non_negative", "subsets", iterations=10, subsets=0),
    "cgls": _iterative(solvers.Cgls, iterations=20),
    "mlem": _iterative(solvers.Mlem, "subsets", iterations=50),
    "tv": _iterative(
        solvers.TotalVariation,
        "regularization",
        "non_negative",
        iterations=100,
        regularization=0.005,
        non_negative=True,
    ),
    "rbf": Method(
        rbf.plan,
        (PLANAR_CIRCLE, FREE_PATH),
        ("kernel", "kernel_window", "kernel_shape", "regularization"),
        {"regularization": 0.1},
        False,
    ),
}
_WORDS = {
    "filter": WINDOWS,
    "interpolation": TAPS,
    "start": ("zero", "analytic"),
    "kernel": ridges.KERNELS,
    "kernel_window": ridges.WINDOWS,
}
_LIMITS = {
    "cutoff": (0, 1, "a share of the Nyquist frequency, at most 1"),
    "oversampling": (1, 16, "from 1 to 16"),
    "relaxation": (0, 2 - 1e-9, "below 2, or the iteration diverges"),
}


def kind_of(geometry: Geometry) -> str:
    if (orbit := geometry if isinstance(geometry, Orbit) else fit_orbit(geometry)) is None:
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
        alike = [
            other for other in suitable if METHODS[other].is_analytic == METHODS[name].is_analytic and other != "rbf"
        ]
        raise InputError(f"{name} does not suit this scan, which is {kind}. Use {' or '.join(alike[:5])}.")
    return name, "as asked"


def _checked(option: str, value: Any) -> Any:
    label = option.replace("_", "-")
    if option in _WORDS:
        return values.word(label, value, _WORDS[option])  # type: ignore[arg-type]
    if option in ("iterations", "subsets", "non_negative"):
        return values.flag(label, value) if option == "non_negative" else values.count(label, value)
    low, high, meaning = _LIMITS.get(option, (0, float("inf"), "0 or more"))
    if not low <= values.number(label, value, positive=option != "tolerance") <= high:
        raise InputError(f"{label} must be {meaning}, not {value!r}.")
    return float(value)


def check_settings(name: str, options: Mapping[str, Any]) -> Settings:
    """The settings of method `name`, from the `options` that are not None."""
    given = {option: value for option, value in options.items() if value is not None}
    for option in given.keys() - set(METHODS[name].options):
        takers = [other for other, method in METHODS.items() if option in method.options]
        remedy = f", or use {' or '.join(takers[:6])}" if takers else ""
        raise InputError(f"{name} has no option '{option.replace('_', '-')}'. Leave it out{remedy}.")
    return Settings(
        **{**METHODS[name].defaults, **{option: _checked(option, value) for option, value in given.items()}}
    )


def make_recipe(name: str, geometry: Geometry, request: GridRequest, settings: Settings) -> Recipe:
    method = METHODS[name]
    orbit = geometry if isinstance(geometry, Orbit) or FREE_PATH in method.scans else fit_orbit(geometry)
    if isinstance(orbit, Orbit):
        check_orbit(orbit)
    recipe = method.plan(orbit, request, settings)
    if isinstance(orbit, Orbit) and method.is_analytic:
        recipe = replace(
            recipe, warnings=[*recipe.warnings, *sparsity_warnings(orbit, min(recipe.grid.voxel_size[1:]))]
        )
    if orbit is geometry:
        return recipe
    assert isinstance(orbit, Orbit) and not isinstance(geometry, Orbit)
    notes, upright = [f"the vectors follow: {orbit.describe()}", *recipe.notes], Upright(geometry, orbit)
    if not upright.is_needed:
        return replace(recipe, notes=notes)
    return replace(recipe, notes=[*notes, "views are resampled to an upright detector"], upright=upright)
