"""Files from ESRF's own writer."""

import h5py
import numpy as np
import pint
import pytest
from nxtomo import NXtomo
from samples import opened
from support import circle, cone, error, lumpy, parallel, project, reconstruct

import volrecon

UNITS = pint.get_application_registry()
PHANTOM = lumpy(26)
GRID = {"shape": (8, 52, 52), "voxel_size": 1}
HALF_TURN = parallel(circle(90, 180))


def scan_of(keys, turn=np.s_[:], camera=10.0, at_sample=1.0):
    views = project(PHANTOM, keys, (16, 64))[turn]
    scan = NXtomo()
    detector = scan.instrument.detector
    detector.data = (3e4 * np.exp(-np.concatenate([0 * views[:1], views]))).round().astype("u2")
    detector.image_key_control = np.r_[1, [0] * len(views)]
    detector.x_pixel_size = detector.y_pixel_size = camera * UNITS.millimeter
    if at_sample:
        scan.sample.x_pixel_size = scan.sample.y_pixel_size = 1000 * at_sample * UNITS.micrometer
    scan.sample.rotation_angle = np.r_[0, keys["angles"]] * UNITS.degree
    return scan


def saved(scan, folder):
    scan.save(str(folder / "scan.nx"), "entry0000")
    return folder / "scan.nx"


def assert_right(path):
    assert opened(path).warnings == []
    assert error(reconstruct(volrecon.open_scan(path), **GRID), PHANTOM) < 0.016


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (-1, 1), (1, -1), (-1, -1)])
def test_the_samples_pixel_size_and_the_detectors_flips(tmp_path, rows, columns):
    scan = scan_of(HALF_TURN, np.s_[:, ::rows, ::columns])
    scan.instrument.detector.set_transformation_from_ud_flipped(rows < 0)
    scan.instrument.detector.set_transformation_from_lr_flipped(columns < 0)
    assert_right(saved(scan, tmp_path))


def test_flips_in_esrfs_older_axes(tmp_path):
    path = saved(scan_of(HALF_TURN), tmp_path)
    with h5py.File(path, "a") as file:
        del file["entry0000"].attrs["NeXus_Coordinate_System"]
        file["entry0000"].attrs["version"] = 1.3
        turn = file.create_dataset("entry0000/instrument/detector/transformations/rz", data=180)
        turn.attrs.update(transformation_type="rotation", vector=[0, 0, 1], units="degree")
    assert [key for key in opened(path).keys if key.startswith("flip")] == ["flip_columns"]


@pytest.mark.parametrize("axis", "yz")
def test_a_rising_sample_is_a_helix(tmp_path, axis):
    keys = parallel(circle(360, 720), feed_per_turn=-10, z_start=10 * 359 / 360)
    scan = scan_of(keys)
    setattr(scan.sample, f"{axis}_translation", np.r_[0, 150 + keys["angles"] / 36] * UNITS.millimeter)
    assert_right(saved(scan, tmp_path))


def test_a_near_source_is_a_cone_beam(tmp_path):
    scan = scan_of(cone(circle(120)), camera=2.0, at_sample=None)
    scan.instrument.source.distance = -0.2 * UNITS.meter
    scan.instrument.detector.distance = 200 * UNITS.millimeter
    assert_right(saved(scan, tmp_path))


def test_what_is_not_used_is_named(tmp_path):
    scan = scan_of(HALF_TURN)
    scan.sample.x_translation = np.linspace(0, 3, 91) * UNITS.millimeter
    scan.sample.y_translation = np.r_[20, 0.01 * (np.arange(90) % 2)] * UNITS.millimeter  # out for the flat
    scan.instrument.detector.count_time = np.r_[1, [2] * 90] * UNITS.second
    contents = opened(saved(scan, tmp_path))
    assert "count_time" in contents.warnings[0]
    assert "x_translation" in contents.warnings[1]
    assert not {"heights", "feed_per_turn"} & set(contents.keys)


def test_a_height_that_changes_in_steps_is_named(tmp_path):
    scan = scan_of(HALF_TURN)
    scan.sample.y_translation = np.repeat([0, 5], [46, 45]) * UNITS.millimeter
    assert "y_translation changes by 5 mm" in opened(saved(scan, tmp_path)).warnings[0]
