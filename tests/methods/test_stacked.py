"""fdk on several circles, one above the other."""

import numpy as np
import pytest
from support import BEADED_CYLINDER, circle, cone, error, lumpy, project, reconstruct, water_by_slice

import volrecon
from volrecon._geometry.keys import build_geometry
from volrecon._geometry.vectors import FreePath

DETECTOR = (24, 64)
GRID = {"shape": (44, 52, 52), "voxel_size": 1}


def stack(phantom, *circles, order=slice(None)):
    geometries = [build_geometry(keys, (len(keys["angles"]), *DETECTOR)) for keys in circles]
    paths = [path if isinstance(path, FreePath) else FreePath.from_orbit(path) for path in geometries]
    keys = {"beam": "cone", "vectors": np.concatenate([path.vectors for path in paths])[order]}
    return volrecon.Scan(project(phantom, keys, DETECTOR), {**keys, "values": "line_integrals"})


def test_circles_with_their_own_axes_spans_and_rolls():
    phantom = lumpy(26)
    scan = stack(
        phantom,
        cone(circle(120), z_start=14, axis_column=29.2),
        cone(-circle(80, 210), z_start=0),
        cone(circle(120) + 1, z_start=-14, detector_roll=1.5),
        order=np.random.default_rng(0).permutation(320),
    )
    volume = reconstruct(scan, **GRID)
    assert volume.record["method"] == "fdk"
    assert error(volume, phantom, within=24) < 0.015


def test_a_cylinder_shows_no_seam_and_each_block_is_the_wholes():
    scan = stack(BEADED_CYLINDER, *(cone(circle(120), z_start=z) for z in (-16, 0, 16)))
    volume = reconstruct(scan)
    assert volume.shape[0] == 24 + 32
    assert water_by_slice(volume)[3:-3] == pytest.approx(1, abs=0.005)
    top = reconstruct(scan, shape=(6, *volume.shape[1:]), grid_center=(21, 0, 0))
    np.testing.assert_allclose(top, volume[46:52], atol=2e-6)


def test_the_gap_between_circles_is_counted_as_not_covered():
    scan = stack(BEADED_CYLINDER, *(cone(circle(120), z_start=z) for z in (-16, 16)))
    volume = reconstruct(scan, shape=(40, 8, 8), voxel_size=1)
    assert not np.asarray(volume)[16:24].any()
    assert volume.record["uncovered_voxels"] == 8 * 8 * 8
