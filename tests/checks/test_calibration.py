import numpy as np
import pytest
from PIL import Image
from support import (
    BEADED_CYLINDER,
    circle,
    cone,
    fan,
    helix,
    lumpy,
    parallel,
    project,
    reconstruct,
    warnings_of,
    write_scan,
)

import volrecon
from volrecon._cli.main import main

PHANTOM = lumpy(50, seed=2, length=300)
SCANS = {
    "parallel, 180": (parallel(circle(200, 180)), 8),
    "parallel, 180 with a closing view": (parallel(np.arange(181.0)[::-1]), 1),
    "parallel, 360": (parallel(circle(301)), 2),
    "fan": (fan(circle(240), detector="curved"), 1),
    "fan, short": (fan(40 - circle(230, 230)), 4),
    "cone": (cone(circle(240), detector_offset=[9, 0]), 32),
    "helix": (helix(240, -19, 80, radius=400), 16),
    "helix, one row": (helix(240, 1, 6, -1, radius=400), 1),
}

AXES = (69.5, 61.13, 80.8)


def noisy(views, photons=1e4):
    return -np.log(np.random.default_rng(0).poisson(photons * np.exp(-views)) / photons)


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize("column", AXES)
def test_the_axis_within_a_quarter_pixel(name, column):
    # The phantoms alternate, so that each meets every scan and every axis.
    phantom = (PHANTOM, BEADED_CYLINDER)[(list(SCANS).index(name) + AXES.index(column)) % 2]
    keys, rows = SCANS[name]
    views = noisy(project(phantom, {**keys, "axis_column": column}, (rows, 140)))
    found = volrecon.calibrate(volrecon.Scan(views, keys))
    assert found["axis_column"] == pytest.approx(column, abs=0.25)
    assert found["axis_confidence"] > 0.5
    assert found["warnings"] == []


@pytest.mark.parametrize("roll", [0, 0.3, -1.7])
def test_the_roll_within_a_twentieth_of_a_degree(roll):
    keys, phantom = cone(circle(240), axis_column=66.3), lumpy(50, seed=2, length=90)
    views = noisy(project(phantom, {**keys, "detector_roll": roll}, (128, 140)))
    volume = reconstruct(
        volrecon.Scan(views, {**keys, "axis_column": "auto", "detector_roll": "auto"}), shape=(2, 8, 8)
    )
    assert volume.record["geometry"]["detector_roll"] == pytest.approx(roll, abs=0.05)
    assert volume.record["geometry"]["axis_column"] == pytest.approx(66.3, abs=0.25)


@pytest.mark.parametrize("name", ["fan", "cone", "helix"])
def test_a_reversed_direction_is_noticed(name):
    keys, rows = SCANS[name]
    wrong = {**keys, "angles": -keys["angles"], "feed_per_turn": -keys.get("feed_per_turn", 0)}
    found = volrecon.calibrate(volrecon.Scan(noisy(project(PHANTOM, keys, (rows, 140))), wrong))
    assert found["looks_reversed"]
    assert found["axis_column"] == pytest.approx(69.5, abs=0.25)


@pytest.mark.parametrize("name", ["parallel, 180", "cone"])
def test_a_scan_of_nothing_has_low_confidence_and_says_so(name):
    keys, rows = SCANS[name]
    scan = volrecon.Scan(noisy(np.zeros((len(keys["angles"]), rows, 140))), {**keys, "axis_column": "auto"})
    assert "low confidence in axis_column" in warnings_of(reconstruct(scan, shape=(1, 8, 8)))


def test_no_air_beside_the_object_is_said():
    keys = {**cone(circle(60)), "values": "intensities", "air_level": "auto"}
    scan = volrecon.Scan(1e4 * np.exp(-project(BEADED_CYLINDER, keys, (8, 40))), keys)
    assert "low confidence in the air level" in warnings_of(reconstruct(scan))


def test_calibration_reads_a_small_part():
    class Counted:
        shape, dtype, pixels = (1440, 200, 140), np.dtype("f4"), 0

        def __getitem__(self, key):
            self.pixels += (piece := np.broadcast_to(view, self.shape)[key]).size
            return piece

    view, views = project(BEADED_CYLINDER, cone([0.0]), (200, 140)), Counted()
    volrecon.calibrate(volrecon.Scan(views, cone(circle(1440))))
    assert 0 < views.pixels < 0.1 * np.prod(views.shape)


@pytest.mark.parametrize("name", ["parallel, 180", "cone", "helix", "helix, one row"])
def test_the_command_draws_a_contact_sheet(tmp_path, capsys, name):
    keys, rows = SCANS[name]
    command = write_scan(tmp_path, BEADED_CYLINDER, {**keys, "axis_column": 66.0}, (rows, 140))
    assert main(["calibrate", command[1], str(tmp_path / "sheet.png"), *command[3:]]) == 0
    assert "high confidence" in capsys.readouterr().out
    sheet = np.asarray(Image.open(tmp_path / "sheet.png"), float)
    panels = [sheet[28 + 284 * row :, 16 + 272 * column :][:256, :256] for row in range(3) for column in range(3)]
    assert np.argmax([(np.diff(panel) ** 2).sum() for panel in panels]) == 4
