"""helical-hybrid: Katsevich's accuracy at the noise of wfbp."""

import numpy as np
import pytest
from internals import planned
from scipy import ndimage
from support import WATER, helix, project, radii, reconstruct, scan_of, warnings_of

import volrecon
from volrecon._formats.volume import coordinates
from volrecon._simulation.phantoms import Ellipsoid, Phantom

BODY = Ellipsoid((0, 1, -2), (1e5, 29, 32), WATER)
DISCS = Phantom((BODY, *(Ellipsoid((11 * k, -1, 2), (3, 19, 22), WATER, order=1) for k in (-1, 0, 1))))
DETECTOR = (48, 80)


def errors_in_water(volume):
    truth = DISCS.sample(*coordinates(volume))
    is_water = ndimage.binary_erosion(np.isclose(truth, WATER), iterations=3)
    return (np.asarray(volume) - truth)[is_water]


@pytest.mark.parametrize(
    ("detector", "feed", "direction", "grid"),
    [
        ("flat", 24, 1, {"shape": (36, 64, 64)}),
        ("curved", -40, 1, {"shape": (50, 31, 60), "voxel_size": (0.6, 1, 0.7), "grid_center": (2, -9, 6)}),
        ("flat", 30, -1, {"shape": (18, 32, 32), "voxel_size": 2, "sampling": "point"}),
    ],
)
def test_it_has_a_fraction_of_wfbps_artefact_at_the_same_noise(detector, feed, direction, grid):
    keys = helix(150, feed, 100, direction, radius=120, detector=detector, detector_offset=[0.7, 1.3])
    scan = scan_of(DISCS, keys, DETECTOR)
    noise = volrecon.Scan(np.random.default_rng(0).normal(size=scan.shape), keys)
    artefacts, spreads = {}, {}
    for method in ("wfbp", "helical-hybrid"):
        artefacts[method] = np.sqrt(
            np.mean(errors_in_water(reconstruct(scan, method=method, check=False, **grid)) ** 2)
        )
        spreads[method] = np.asarray(reconstruct(noise, method=method, check=False, **grid)).std()
    assert artefacts["helical-hybrid"] < 0.3 * artefacts["wfbp"]
    assert spreads["helical-hybrid"] < 1.02 * spreads["wfbp"]


def test_it_covers_what_wfbp_covers_and_leaves_a_plain_edge_alone():
    keys = helix(150, 24, 48, radius=120)
    views = project(Phantom((BODY,)), keys, DETECTOR)
    order = np.r_[0, 1 + np.random.default_rng(0).permutation(len(views) - 1)]
    scan = volrecon.Scan(views[order], {**keys, "angles": keys["angles"][order]})
    plain, hybrid = (reconstruct(scan, method=method, check=False) for method in ("wfbp", "helical-hybrid"))
    assert hybrid.record["uncovered_voxels"] == plain.record["uncovered_voxels"]
    difference = np.abs(np.asarray(hybrid) - np.asarray(plain))
    assert difference.max() < 0.012 * WATER
    assert difference[:, radii(plain) < 18].max() < 0.003 * WATER


def empty_scan(feed, travel=150, **keys):
    keys = helix(60, feed, travel, **{"radius": 120, **keys})
    return volrecon.Scan(np.zeros((len(keys["angles"]), *DETECTOR)), keys)


@pytest.mark.parametrize(
    ("feed", "keys", "method"),
    [
        (24, {}, "helical-hybrid"),
        (-50, {"detector": "curved"}, "helical-hybrid"),
        (24, {"radius": 600}, "wfbp"),
        (75, {}, "wfbp"),
        (20, {"detector_offset": [0, 40]}, "wfbp"),
    ],
)
def test_it_is_the_default_on_a_wide_cone_that_it_can_take(feed, keys, method):
    assert planned(empty_scan(feed, **keys)).request.method.name == method


@pytest.mark.parametrize(("feed", "travel", "cause"), [(75, 150, "pitch is 1.56"), (24, 18, "too few")])
def test_what_it_cannot_take_is_refused_and_wfbp_warns_of_its_shading(feed, travel, cause):
    with pytest.raises(volrecon.InputError, match=f"{cause}.*Use wfbp"):
        planned(empty_scan(feed, travel), "helical-hybrid")
    assert cause in " ".join(planned(empty_scan(feed, travel)).warnings)


def test_a_half_fan_is_left_to_wfbp_with_a_warning():
    scan = scan_of(DISCS, helix(60, 20, 60, radius=120, detector_offset=[0, 40]), DETECTOR)
    volume = reconstruct(scan, method="helical-hybrid", check=False)
    assert "wfbp's alone" in warnings_of(volume)
    np.testing.assert_array_equal(volume, reconstruct(scan, method="wfbp", check=False))
