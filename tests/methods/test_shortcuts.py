"""What the helical methods leave out to be quick changes nothing that matters."""

import numpy as np
import pytest
from support import error, helix, lumpy, radii, reconstruct, relative, scan_of

from volrecon._engines import helix as helix_engine
from volrecon._engines.katsevich import TamBackprojector

PHANTOM, GRID = lumpy(26), {"shape": (30, 56, 56), "voxel_size": 1}


@pytest.mark.parametrize("detector", ["flat", "curved"])
@pytest.mark.parametrize("offset", [0, 0.5, -1.3])
def test_the_planes_of_wfbp_cost_no_accuracy(detector, offset, monkeypatch):
    scan = scan_of(PHANTOM, helix(180, 20, 80, detector=detector, detector_offset=[0, offset]), (16, 64))
    usual = reconstruct(scan, method="wfbp", **GRID)
    monkeypatch.setattr(helix_engine, "_PLANE_SHIFT", 0.01)
    fine = reconstruct(scan, method="wfbp", **GRID)
    assert 0 < relative(usual, fine) < 0.2 * error(fine, PHANTOM)
    assert error(usual, PHANTOM) < 1.02 * error(fine, PHANTOM) < 0.015


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
@pytest.mark.parametrize(("detector", "feed"), [("flat", 18), ("curved", -18)])
def test_katsevich_skips_only_zeros(detector, feed, interpolation, monkeypatch):
    scan = scan_of(PHANTOM, helix(90, feed, 70, radius=90, detector=detector), (20, 64))
    options = {"method": "katsevich", "interpolation": interpolation, **GRID}
    usual = reconstruct(scan, **options)
    monkeypatch.setattr(TamBackprojector, "_sight", np.inf)
    monkeypatch.setattr(TamBackprojector, "_views_over", lambda *_: 1)
    monkeypatch.setattr(TamBackprojector, "_rows_needed", lambda _: range(-9, 29))
    np.testing.assert_allclose(usual, reconstruct(scan, **options), atol=1e-6)


def test_wfbp_leaves_no_holes_at_the_rim_of_a_wide_fan_at_the_steepest_pitch():
    scan = scan_of(lumpy(6, length=200), helix(60, 98, 290, radius=15.3, detector="curved"), (70, 17))
    volume = reconstruct(scan, method="wfbp", shape=(60, 64, 64), voxel_size=(0.4, 0.3, 0.3))
    is_covered = np.asarray(volume) != 0
    assert is_covered[:, radii(volume) < 7.9].all()
    assert (is_covered == is_covered[0]).all()
