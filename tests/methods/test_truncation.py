"""`extend_views` with no value finds the material of an object that is wider than the views."""

import re

import numpy as np
import pytest
from support import WATER, circle, cone, fan, helix, parallel, radii, reconstruct, scan_of

import volrecon
from volrecon._formats.volume import coordinates
from volrecon._simulation.phantoms import Ellipsoid, Phantom

ONE_CIRCLE = volrecon.Scan(np.zeros((90, 6, 64)), cone(circle(90))).geometry.vectors.reshape(-1, 4, 3)
STACKED = np.concatenate([ONE_CIRCLE + np.outer([1, 1, 0, 0], [0, 0, z]) for z in (-2, 2)])
SCANS = {
    "parallel": (parallel(circle(90, 180)), (1, 64)),
    "wide fan": (fan(circle(120), radius=110, pixel=0.5), (2, 131)),
    "short scan": (cone(-circle(90, 220), detector="curved"), (6, 64)),
    "offset detector": (cone(circle(120), detector_offset=[0, 20]), (6, 44)),
    "stacked circles": ({"beam": "cone", "vectors": STACKED, "values": "line_integrals"}, (6, 64)),
    "narrow helix": (helix(90, -6, 20), (8, 64)),
    "wide helix": (helix(90, 24, 60, radius=150), (32, 64)),
}


def body(value, insert):
    """Twice as wide as the field, with an `insert` in the middle that would spoil a curve fitted to the rows."""
    return Phantom(
        (Ellipsoid((0, 2, -3), (1e5, 52, 62), value, 25), Ellipsoid((0, -2, 4), (1e5, 9, 11), insert * value))
    )


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize(("value", "insert"), [(WATER, 1), (3.7 * WATER, -1)])
def test_an_interior_scan_loses_its_bias(name, value, insert):
    keys, detector = SCANS[name]
    phantom = body(value, insert)
    scan = scan_of(phantom, keys, detector)
    options = {"shape": (1, 56, 56), "voxel_size": 1, "check": False}

    def bias(volume):
        return (np.asarray(volume) - phantom.sample(*coordinates(volume)))[:, radii(volume) < 26].mean() / value

    volume = reconstruct(scan, extend_views=True, **options)
    assert abs(bias(volume)) < 0.02 < 0.1 < bias(reconstruct(scan, **options))
    found = re.search(r"material of ([\d.]+) per mm", " ".join(volume.record["notes"]))
    assert float(found[1]) == pytest.approx(value, rel=0.05)


@pytest.mark.parametrize("detector", ["flat", "curved"])
def test_katsevich_continues_the_views_too(detector):
    phantom = body(WATER, 1)
    scan = scan_of(phantom, helix(90, -24, 60, radius=150, detector=detector, detector_offset=[0, 1.3]), (32, 64))
    volume = reconstruct(scan, method="katsevich", shape=(4, 56, 56), extend_views=True, check=False)
    errors = (np.asarray(volume) - phantom.sample(*coordinates(volume)))[:, radii(volume) < 26]
    assert abs(errors.mean()) < 0.02 * WATER


@pytest.mark.parametrize("value", [0, WATER])
def test_a_scan_that_is_not_truncated_stays_as_it_is(value):
    scan = scan_of(Phantom((Ellipsoid((0, 2, -3), (1e5, 20, 24), value),)), *SCANS["short scan"])
    np.testing.assert_allclose(reconstruct(scan, extend_views=True), reconstruct(scan), atol=1e-5 * WATER)


def test_an_estimate_needs_no_material():
    scan = volrecon.Scan(np.full((90, 6, 64), np.nan), cone(circle(90)))
    assert volrecon.estimate(scan, extend_views=True) == volrecon.estimate(scan, extend_views=WATER)
