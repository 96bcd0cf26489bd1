"""A voxel that is larger than a pixel is the mean over it."""

import numpy as np
import pytest
from support import WATER, circle, cone, fan, helix, lumpy, parallel, project, radii, reconstruct, relative, scan_of

import volrecon
from volrecon._formats.volume import coordinates
from volrecon._simulation.phantoms import Ellipsoid, Phantom

BODY = Phantom((*lumpy(22).ellipsoids, Ellipsoid((0, 12, -6), (1.5, 1.5, 1.5), 4 * WATER, order=1)))
HELIX = helix(90, -10, 40, radius=110, detector="curved")
SCANS = {
    "fbp": (parallel(circle(80, 180)), 14),
    "gridding": (fan(circle(90, 220), radius=400), 14),
    "fdk": (cone(circle(90), 100, detector_offset=[0.4, 1.3]), 20),
    "helical-180li": (helix(90, 3, 24, radius=400), 3),
    "wfbp": (HELIX, 12),
    "katsevich": (HELIX, 12),
    "fbp with a tilted axis": (parallel(circle(90), axis_tilt=20), 36),
    "grangeat": (cone(circle(60), 200), 56),
}


def block_means(volume, sides):
    shape = [size for count, side in zip(volume.shape, sides, strict=True) for size in (count // side, side)]
    return np.asarray(volume).reshape(shape).mean(axis=(1, 3, 5))


@pytest.mark.parametrize("method", SCANS)
def test_a_large_voxel_has_the_value_and_the_noise_of_the_small_ones_in_it(method):
    keys, rows = SCANS[method]
    views = project(BODY, keys, (rows, 56))
    noise = np.random.default_rng(0).normal(0, 0.002, views.shape)
    options = {"method": method.split()[0], "check": False}
    scans = [volrecon.Scan(data, keys) for data in (views, views + noise)]
    small = [reconstruct(scan, shape=(12, 36, 36), voxel_size=1, **options) for scan in scans]
    for sides in ((4, 3, 3), (1, 2, 6)):
        grid = {"shape": np.divide((12, 36, 36), sides), "voxel_size": sides}
        clean, noisy = (np.asarray(reconstruct(scan, **grid, **options)) for scan in scans)
        clean_means, noisy_means = (block_means(volume, sides) for volume in small)
        assert np.abs(clean - clean_means).max() < 0.04 * WATER
        assert (noisy - clean).std() == pytest.approx((noisy_means - clean_means).std(), rel=0.1)


@pytest.mark.parametrize("method", ["fbp", "fdk", "wfbp"])
def test_point_sampling_gives_the_value_at_the_centre(method):
    keys, rows = SCANS[method]
    scan = scan_of(BODY, keys, (rows, 56))
    small = np.asarray(reconstruct(scan, method=method, shape=(9, 33, 33), voxel_size=1))
    large = reconstruct(scan, method=method, shape=(3, 11, 11), voxel_size=3, sampling="point")
    assert relative(large, small[1::3, 1::3, 1::3]) < 1e-5


@pytest.mark.parametrize("method", ["fbp", "fdk", "wfbp"])
@pytest.mark.parametrize("side", [1.3, 2.6])
def test_voxels_that_are_no_multiple_of_the_pixel_hold_all_of_a_bead(method, side):
    keys, rows = SCANS[method]
    bead = Ellipsoid((side / 2, side / 2, 3.5 * side), (2.5, 2.5, 2.5), 1, order=2)
    volume = reconstruct(scan_of(Phantom((bead,)), keys, (rows, 56)), method=method, shape=(9, 15, 17), voxel_size=side)
    distances = np.linalg.norm(np.stack(np.meshgrid(*coordinates(volume), indexing="ij"), -1) - bead.center, axis=-1)
    mass = np.asarray(volume)[distances < 4 + side].sum() * side**3
    assert mass == pytest.approx(32 / 105 * np.pi * 2.5**3, rel=0.04)


@pytest.mark.parametrize(("make", "rows"), [(parallel, 1), (parallel, 2), (cone, 1), (cone, 2)])
def test_a_voxel_that_is_thicker_than_the_scan_is_the_mean_of_what_was_seen(make, rows):
    water = Phantom((Ellipsoid((0, 0, 0), (1e5, 24, 24), WATER),))
    volume = reconstruct(scan_of(water, make(circle(90)), (rows, 56)), voxel_size=4)
    np.testing.assert_allclose(np.asarray(volume)[0, radii(volume) < 18], WATER, rtol=0.01)


def test_thick_slices_may_overlap():
    scan = scan_of(BODY, HELIX, (12, 56))
    thin = np.asarray(reconstruct(scan, method="wfbp", shape=(12, 30, 30)))
    thick = reconstruct(scan, method="wfbp", shape=(5, 30, 30), voxel_size=(2, 1, 1), slice_thickness=4)
    assert relative(thick, [thin[first : first + 4].mean(axis=0) for first in range(0, 10, 2)]) < 1e-5
