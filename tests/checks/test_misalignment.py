"""The keys for a detector that is out of true, and finding them."""

import tomllib

import numpy as np
import pytest
from support import Ellipsoid, Phantom, circle, cone, error, fan, helix, lumpy, parallel, project, reconstruct, relative

import volrecon

PHANTOM = lumpy(30, seed=1, length=24)
BEADS = [Ellipsoid((z, y, x), (4, 4, 4), 0.05, order=2) for z, y, x in ((0, 19, -8), (1, -6, 21), (-2, -17, -12))]
BEADED = Phantom((*PHANTOM.ellipsoids, *BEADS))
CONE = cone(circle(150), radius=90)
GRID = {"shape": (8, 56, 56), "voxel_size": 1}


def noisy(views):
    return -np.log(np.random.default_rng(0).poisson(5e4 * np.exp(-views)) / 5e4)


@pytest.mark.parametrize(
    ("key", "step", "expected"),
    [("detector_slant", 0, (np.cos, np.sin, None)), ("detector_tilt", 1, (None, np.sin, np.cos)),
     ("detector_roll", 0, (np.cos, None, np.sin))],
)  # fmt: skip
def test_the_signs_of_the_turns(key, step, expected):
    vectors = volrecon.Scan(np.zeros((4, 3, 3), "f4"), cone(circle(4), **{key: 5})).geometry.vectors[0].reshape(4, 3)
    assert vectors[1] == pytest.approx([0, 200, 0])
    assert vectors[2 + step] == pytest.approx([2 * part(np.radians(5)) if part else 0 for part in expected])


def test_a_slanted_and_tilted_detector_is_reconstructed():
    turns = {"detector_slant": 6, "detector_tilt": -7}
    views = project(BEADED, {**CONE, **turns}, (32, 72))
    right = error(reconstruct(volrecon.Scan(views, {**CONE, **turns}), **GRID), BEADED, 26)
    assert right < 0.04
    assert error(reconstruct(volrecon.Scan(views, CONE), check=False, **GRID), BEADED, 26) > 1.5 * right


@pytest.mark.parametrize("roll", [-4, "auto"])
def test_a_parallel_beam_takes_a_roll_over_half_a_turn(roll):
    keys = parallel(circle(100, 180))
    scan = volrecon.Scan(project(PHANTOM, {**keys, "detector_roll": -4}, (40, 72)), {**keys, "detector_roll": roll})
    assert scan.geometry["detector_roll"] == pytest.approx(-4, abs=0.1)
    assert error(reconstruct(scan, **GRID), PHANTOM, 26) < 0.02


@pytest.mark.parametrize(("keys", "detector"), [(parallel(circle(90, 180)), (56, 72)), (fan(circle(120)), (1, 80))])
def test_jitter_and_drift_come_down_to_a_fifth_of_a_pixel(keys, detector):
    angles = np.radians(keys["angles"])
    pixels = np.random.default_rng(0).normal(0, 1.5, (len(angles), 2)) + np.linspace(-1, 1, len(angles))[:, None]
    pixels[:, 0] *= detector[0] > 1
    views = noisy(project(PHANTOM, {**keys, "detector_shifts": pixels * keys["pixel_size"]}, detector))
    left = volrecon.Scan(views, {**keys, "detector_shifts": "auto"}).geometry["detector_shifts"] / keys["pixel_size"]
    left -= pixels
    rigid = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    assert left[:, 0].std() < 0.2
    assert np.sqrt(np.mean((left[:, 1] - rigid @ np.linalg.lstsq(rigid, left[:, 1])[0]) ** 2)) < 0.2
    stated = volrecon.Scan(views, {**keys, "detector_shifts": pixels * keys["pixel_size"]})
    assert error(reconstruct(stated, shape=(1, 56, 56), voxel_size=1), PHANTOM, 26) < 0.06


@pytest.mark.parametrize(
    ("keys", "detector", "key", "truth", "within"),
    [(CONE, (32, 80), "detector_slant", 2, 0.3), (CONE, (32, 80), "source_to_detector", 189, 2),
     (helix(120, 20, 50, radius=120), (24, 72), "feed_per_turn", 20.6, 0.1)],
)  # fmt: skip
def test_calibrate_finds_a_value_with_its_uncertainty(keys, detector, key, truth, within):
    found = volrecon.calibrate(volrecon.Scan(noisy(project(BEADED, {**keys, key: truth}, detector)), keys))
    assert found[key] == pytest.approx(truth, abs=within)
    assert abs(found[key] - truth) / 3 < found["uncertainties"][key] < 3 * within


def test_calibrate_says_what_the_scan_cannot_determine():
    keys = cone(circle(120), radius=20000)
    found = volrecon.calibrate(volrecon.Scan(noisy(project(PHANTOM, keys, (2, 72))), keys))
    assert set(found["undetermined"]) == {"detector_roll", "detector_slant", "detector_tilt", "source_to_detector"}
    assert (found["detector_roll"], found["roll_confidence"]) == (0, 0)


def test_a_saved_geometry_is_complete_and_replaces_only_its_own_kind(tmp_path):
    truth = {**CONE, "axis_column": 37.5, "detector_roll": 3}
    views = project(PHANTOM, truth, (40, 72))
    saved = tmp_path / "found.toml"
    for _ in range(2):
        volrecon.calibrate(volrecon.Scan(views, {**CONE, "angles": -CONE["angles"]}), save=saved)
    assert tomllib.loads(saved.read_text())["angles"][1] > 0
    volume = reconstruct(volrecon.Scan(views, saved), strict=True, **GRID)
    assert relative(volume, reconstruct(volrecon.Scan(views, truth), **GRID)) < 0.01
    saved.write_text('beam = "cone"\n')
    with pytest.raises(volrecon.InputError, match="Choose another name"):
        volrecon.calibrate(volrecon.Scan(views, CONE), save=saved)
    assert saved.read_text() == 'beam = "cone"\n'
