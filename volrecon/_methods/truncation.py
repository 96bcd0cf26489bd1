"""Finding the material of an object that is wider than the views, for `extend_views` with no value.

The denser the material that continues the rows, the sooner they end and the higher the reconstruction comes out, but by
less than the material rose. So there is one material that the reconstruction itself shows as its typical value. It is
found on a few small slices, which inserts and voids hardly disturb, as they would a curve fitted to the rows.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.upright import Upright
from volrecon._engines.backprojector import StackBackprojector
from volrecon._engines.circular import CircularFilter
from volrecon._errors import InputError
from volrecon._geometry.boxes import whole_box
from volrecon._geometry.circles import stacked_circles
from volrecon._geometry.fitting import fit_orbit
from volrecon._geometry.grid import Grid
from volrecon._geometry.orbit import TURN, Orbit
from volrecon._geometry.redundancy import Redundancy
from volrecon._geometry.varying_feed import fit_varying_helix
from volrecon._geometry.vectors import FreePath, Geometry
from volrecon._options.groups import Settings

_VIEWS = 60
_COLUMNS = 64  # at the least, unless the detector has fewer
_SLICES = 8
_MIDDLE_ROWS = 0.6  # the share of the detector's height that the slices come from
_INNER_FIELD = 0.9  # of the radius; the rim depends most on the guess
_ROUNDS = 30
_SETTLED = 1e-3  # of the material
_ANY_MATERIAL = 0.02  # for a plan that may read no view

Look = Callable[[int], NDArray]


def with_material(settings: Settings, geometry: Geometry, look: Look | None) -> tuple[Settings, list[str]]:
    """`settings` with a number for `extend_views`, and a note if that had to be found."""
    if settings.extend_views is not True:
        return settings, []
    if look is None:
        return replace(settings, extend_views=_ANY_MATERIAL), ["the material is found from the views"]
    material = _Slices(*_one_turn(geometry, look)).material()
    note = f"truncated views are continued as a material of {material:.4g} per mm, found from the scan"
    return replace(settings, extend_views=material), [note if material else "found no material to continue views with"]


def _one_turn(geometry: Geometry, look: Look) -> tuple[Orbit, NDArray, Look]:
    """An orbit, the numbers of its views in the turn in the middle of the scan, and how to look at one."""
    if isinstance(geometry, Orbit):
        turns = np.abs(geometry.angles - np.median(geometry.angles)) / TURN
        return geometry, np.flatnonzero((turns <= 0.5) | (not geometry.is_helix)), look
    if orbit := fit_orbit(geometry) or fit_varying_helix(geometry):
        return _one_turn(orbit, _upright(geometry, orbit, look))
    if circles := stacked_circles(geometry):
        middle = circles[len(circles) // 2]
        return _one_turn(middle.geometry, lambda view: look(int(middle.views[view])))
    raise InputError(
        "--extend-views finds the material only on a circle or a helix. Leave it out for a plate; for a round object "
        "give the material, as in --extend-views 0.02."
    )


def _upright(path: FreePath, orbit: Orbit, look: Look) -> Look:
    upright = Upright(path, orbit)
    if not upright.is_needed:
        return look
    return lambda view: upright.resample(view, slice(0, orbit.rows), lambda rows: look(view)[rows])


class _Slices:
    """Coarse slices from some of the `views`, each from a band of rows, as if the scan were a flat fan on a circle."""

    def __init__(self, orbit: Orbit, views: NDArray, look: Look) -> None:
        by_angle = views[np.argsort(orbit.angles[views] % TURN, kind="stable")]
        chosen = np.unique(by_angle[np.arange(_VIEWS) * len(by_angle) // _VIEWS])
        count = min(_SLICES, orbit.rows)
        band = max(1, int(_MIDDLE_ROWS * orbit.rows / count))
        first_row = (orbit.rows - count * band) // 2
        merged = max(1, orbit.columns // _COLUMNS)
        columns = orbit.columns // merged
        rows = slice(first_row, first_row + count * band)
        cosines = orbit.cone_cosines(orbit.vs[rows])
        images = ((look(view)[rows] * cosines)[:, : columns * merged] for view in chosen.tolist())
        self._sinograms = np.array(
            [image.reshape(count, band, columns, merged).mean(axis=(1, 3)) for image in images], np.float32
        )
        planar = Orbit(
            beam="parallel" if orbit.beam == "parallel" else "fan",
            curved=orbit.curved,
            rows=count,
            columns=columns,
            row_pitch=1.0,
            column_pitch=merged * orbit.column_pitch,
            angles=orbit.angles[chosen],
            source_to_axis=orbit.source_to_axis,
            source_to_detector=orbit.source_to_detector,
            column_offset=orbit.column_offset - orbit.columns % merged * orbit.column_pitch / 2,
        )
        self._redundancy = Redundancy(planar)
        radius = _INNER_FIELD * self._redundancy.radius
        side = 2 * radius / _COLUMNS
        grid = Grid((count, _COLUMNS, _COLUMNS), (1.0, side, side), (0.0, 0.0, 0.0))
        self._backprojector = StackBackprojector(self._redundancy.orbit, grid, radius, "linear", (-count, count))

    def _typical_value(self, material: float) -> float:
        """That which half of the slices' attenuation exceeds, so that air does not count."""
        backprojector = self._backprojector
        engine = CircularFilter(self._redundancy, backprojector.columns, "hann", 1.0, material)
        count, rows, _ = self._sinograms.shape
        filtered = engine.apply(self._sinograms, slice(0, count), np.arange(rows), np.zeros(1))
        voxels = backprojector.backproject(filtered, whole_box(backprojector.grid.shape))
        values = np.sort(voxels[voxels > 0]).astype(float)
        return float(values[np.searchsorted(values.cumsum(), values.sum() / 2)]) if len(values) else 0.0

    def material(self) -> float:
        """0 if the slices are empty."""
        material = self._typical_value(0.0)
        for _ in range(_ROUNDS):
            earlier = material
            material = self._typical_value(earlier)
            if math.isclose(material, earlier, rel_tol=_SETTLED):
                break
        return material
