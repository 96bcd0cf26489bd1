"""The frame, from formulas that share nothing with the product."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import BEAD_AT, BEADED_CYLINDER, circle, cone, project, reconstruct, relative

import volrecon
from volrecon._geometry.angles import find_arc
from volrecon._geometry.boxes import Tiling
from volrecon._simulation.phantoms import Ellipsoid, Phantom


@pytest.mark.parametrize("detector", ["flat", "curved"])
@pytest.mark.parametrize("degrees", [0, 90, 217])
def test_a_bead_lands_where_the_frame_says(degrees, detector):
    keys = cone(np.array([10.0, degrees]), detector=detector, detector_offset=[3, -5], feed_per_turn=12, z_start=-4)
    image = project(Phantom((Ellipsoid(BEAD_AT, (3, 3, 3), 1, order=3),)), keys, (41, 64))[1]
    (z, y, x), b = BEAD_AT, np.radians(degrees)
    across, depth = x * np.cos(b) + y * np.sin(b), 200 - x * np.sin(b) + y * np.cos(b)
    lift = z - (-4 + 12 * (degrees - 10) / 360)
    u, v = 400 * across / depth, 400 * lift / depth
    if detector == "curved":
        u, v = 400 * np.arctan2(across, depth), 400 * lift / np.hypot(across, depth)
    centroid = (np.indices(image.shape) * image).sum(axis=(1, 2)) / image.sum()
    np.testing.assert_allclose(centroid, [20 + (v - 3) / 2, 31.5 + (u + 5) / 2], atol=0.01)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("flip_rows", "flip_columns"), [(True, False), (False, True), (True, True)])
def test_images_are_transposed_then_flipped(transpose, flip_rows, flip_columns):
    keys, grid = cone(circle(40), axis_column=30.2), {"shape": (5, 30, 30), "grid_center": (3, 0, 0)}
    views = project(BEADED_CYLINDER, keys, (24, 64))
    stored = views[:, :: -1 if flip_rows else 1, :: -1 if flip_columns else 1]
    turned = {**keys, "transpose": transpose, "flip_rows": flip_rows, "flip_columns": flip_columns}
    volume = reconstruct(volrecon.Scan(stored.swapaxes(1, 2) if transpose else stored, turned), **grid)
    assert relative(volume, reconstruct(volrecon.Scan(views, keys), **grid)) == 0


def test_axis_column_is_the_column_that_the_central_ray_hits():
    image = project(Phantom((Ellipsoid((0, 0, 0), (4, 4, 4), 1, order=3),)), cone([0.0], axis_column=20.25), (1, 64))[
        0, 0
    ]
    assert image @ np.arange(64) / image.sum() == pytest.approx(20.25, abs=0.005)


@given(st.lists(st.floats(-20, 20), min_size=3, max_size=40))
def test_views_share_a_closed_circle_exactly(angles):
    arc = find_arc(np.array(angles), 2 * np.pi)
    assert (arc.shares > 0).all()
    assert arc.shares.sum() == pytest.approx(2 * np.pi) if arc.is_closed else arc.shares.sum() < 2 * np.pi


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=1, max_size=4))
def test_tiles_cover_an_array_once(sides):
    shape, tile = zip(*sides, strict=True)
    counts = np.zeros(shape, int)
    for box in Tiling(shape, tile):
        counts[box] += 1
    assert (counts == 1).all()
