"""Tall objects that were scanned in several circles."""

import numpy as np
import pytest
from samples import BRUKER, PHOENIX, write_vendor
from support import CYLINDER, circle, cone, error, lumpy, project, reconstruct

import volrecon
from volrecon._simulation.phantoms import Phantom

PHANTOM = lumpy(26)
ANGLES = circle(120)
GRID = {"shape": (44, 52, 52), "voxel_size": 1}
LOG = BRUKER.replace("Files=6", "Files=120").replace("(deg)=60", "(deg)=3").replace("=256", "=50000")
HEADER = PHOENIX.replace("Images=6", "Images=120") + "[Multiscan]\nActive=1\n"


def counts(height, axis, angles=ANGLES, phantom=PHANTOM, level=5e4):
    views = project(phantom, cone(angles, z_start=height, axis_column=axis), (32, 64))
    noise = np.random.default_rng(0).normal(0, 30, views.shape)
    return (level * np.exp(-views[:, ::-1]) + noise).round().astype("u2")


def write_connected(folder, parts):
    """`parts` are (the log's position, counts)."""
    for number, (position, images) in enumerate(parts):
        log = LOG.replace("Prefix=s", f"Prefix=s~{number:02}") + (
            f"Scanning position={position:.3f} mm\nNumber of connected scans=3\nCurrent scan number={number + 1}\n"
        )
        write_vendor(folder, f"s~{number:02}.log", log, f"s~{number:02}{{:08}}.tif", images)
    (folder / "s.log").write_text((folder / "s~00.log").read_text())


def heights_of(scan):
    return scan.geometry.vectors[::120, 2]


@pytest.mark.parametrize(("sign", "direction"), [(1, 1), (-1, -1)])
def test_a_connected_scan_is_one_volume_whichever_way_its_signs_run(tmp_path, sign, direction):
    angles = direction * ANGLES
    write_connected(
        tmp_path, [(40 - sign * z, counts(z, axis, angles)) for z, axis in ((16, 29), (0, 31), (-16, 33.5))]
    )
    scan = volrecon.open_scan(tmp_path)
    assert sorted(heights_of(scan)) == [-16, 0, 16]
    volume = reconstruct(scan, **GRID)
    assert volume.record["warnings"] == []
    assert error(volume, PHANTOM, within=24) < 0.016
    assert "part 2 of 3" in volrecon.info(tmp_path / "s~01.log")


def test_the_overlap_corrects_a_height_and_a_turn(tmp_path):
    write_connected(tmp_path, [(30, counts(10.7, 31.5)), (50, counts(-10.7, 31.5, ANGLES + 0.5))])
    scan = volrecon.open_scan(tmp_path / "s.log")
    assert heights_of(scan) == pytest.approx([10.7, -10.7], abs=0.1)
    x, y, _ = scan.geometry.vectors[120, :3]
    assert np.degrees(np.arctan2(x, -y)) == pytest.approx(0.5, abs=0.1)
    assert "only 2 of 3" in volrecon.info(scan)


def test_an_overlap_that_shows_nothing_gets_a_warning(tmp_path):
    write_connected(tmp_path, [(40 - z, counts(z, 31.5, phantom=Phantom((CYLINDER,)))) for z in (8, -8)])
    scan = volrecon.open_scan(tmp_path)
    assert heights_of(scan).tolist() == [8, -8]
    assert "cannot confirm that they are 16 mm apart" in volrecon.info(scan)


def test_a_multiscan_with_an_air_level_for_each_part(tmp_path):
    for number, (z, level) in enumerate([(11, 50000), (-11, 45000)], 1):
        header = HEADER.replace("=256", f"={level}") + f"[Axis]\nYSample={100 - z}\n"
        write_vendor(tmp_path, f"s_{number}.pca", header, f"s_{number}{{:05}}.tif", counts(z, 30, level=level))
    volume = reconstruct(volrecon.open_scan(tmp_path), **GRID)
    assert error(volume, PHANTOM, within=24) < 0.016


def test_a_part_that_shows_nothing_takes_its_neighbours_axis(tmp_path):
    write_connected(tmp_path, [(40 - z, counts(z, 28)) for z in (48, 20)])
    scan = volrecon.open_scan(tmp_path)
    empty, other = scan.geometry.vectors[::120]
    assert empty[3:5] == pytest.approx(other[3:5])
    assert "that of s~01.log is used" in volrecon.info(scan)
