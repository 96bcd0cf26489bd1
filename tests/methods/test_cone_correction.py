"""FDK away from the source's plane: its sag, and the voxels that only some views see."""

import numpy as np
import pytest
from internals import planned
from support import WATER, circle, cone, error, lumpy, radii, reconstruct, relative, scan_of

import volrecon
from volrecon._formats.volume import coordinates
from volrecon._simulation.phantoms import Ellipsoid, Phantom

EGG = Phantom((Ellipsoid((2, -2, 3), (23, 20, 24), WATER, 30),))
ROD = Phantom((Ellipsoid((0, 2, -3), (1e5, 20, 24), WATER, 30, order=2),))
GRID = {"shape": (40, 40, 40), "check": False}
SCANS = {
    "full turn": (cone(circle(120), 110), 64),
    "curved, backwards": (cone(-circle(120), 110, detector="curved", detector_offset=[3, 0.7]), 64),
    "offset": (cone(circle(120), 110, detector_offset=[0, -24]), 42),
    "short": (cone(40 + circle(75, 218), 110), 64),
    "short, curved, backwards": (cone(-circle(90, 250), 110, detector="curved"), 64),
}


def sag(volume):
    """The mean error near the axis at 7 to 9 degrees, above and below, as a share of water."""
    errors = np.asarray(volume) - EGG.sample(*coordinates(volume))
    angles = np.degrees(np.arctan(np.abs(coordinates(volume)[0]) / 110))
    return errors[(angles > 7) & (angles < 9)][:, radii(volume) < 9].mean() / WATER


@pytest.mark.parametrize("name", SCANS)
def test_the_sag_goes(name):
    keys, columns = SCANS[name]
    scan = scan_of(EGG, keys, (64, columns))
    plain, corrected = (sag(reconstruct(scan, cone_correction=is_on, **GRID)) for is_on in (False, True))
    assert plain < -0.01
    assert abs(corrected) < min(0.005, 0.25 * abs(plain))


@pytest.mark.parametrize("name", SCANS)
def test_what_fdk_has_right_stays_right(name):
    keys, columns = SCANS[name]
    scan = scan_of(ROD, keys, (64, columns))
    plain, corrected = (reconstruct(scan, cone_correction=is_on, **GRID) for is_on in (False, True))
    assert error(corrected, ROD) < error(plain, ROD) + 0.001


def test_a_short_scan_keeps_its_sharpness_and_its_noise():
    keys, _ = SCANS["short"]
    noise = volrecon.Scan(np.random.default_rng(0).normal(size=(75, 64, 64)), keys)
    plain, corrected = (np.asarray(reconstruct(noise, cone_correction=is_on, **GRID)) for is_on in (False, True))
    assert corrected.std() == pytest.approx(plain.std(), rel=0.05)


def test_the_plan_suggests_it_where_the_grid_reaches_wide_angles():
    def is_suggested(radius, **options):
        scan = volrecon.Scan(np.zeros((120, 64, 64)), cone(circle(120), radius))
        return "--cone-correction" in " ".join(planned(scan, **options).plan.notes)

    assert is_suggested(110)
    assert not is_suggested(110, cone_correction=True)
    assert not is_suggested(110, shape=(8, 40, 40))
    assert not is_suggested(900)


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize("cone_correction", [False, True])
def test_repeated_rows_fill_the_end_slices_and_are_counted(name, cone_correction):
    keys, columns = SCANS[name]
    body = lumpy(26, length=400)
    scan = scan_of(body, keys, (64, columns))
    plain, filled = (
        reconstruct(scan, extend_rows=is_on, cone_correction=cone_correction, check=False) for is_on in (False, True)
    )
    is_new = (np.asarray(plain) == 0) & (np.asarray(filled) != 0)
    gained = plain.record["uncovered_voxels"] - filled.record["uncovered_voxels"]
    assert filled.record["estimated_voxels"] == gained == pytest.approx(is_new.sum(), rel=1e-3)
    assert plain.record["estimated_voxels"] == 0
    assert np.asarray(filled)[:, radii(filled) < 20].all()
    assert relative(np.asarray(filled)[is_new], body.sample(*coordinates(filled))[is_new]) < 0.02
    np.testing.assert_allclose(np.asarray(filled)[~is_new], np.asarray(plain)[~is_new], atol=1e-3 * WATER)


def test_a_voxel_that_no_view_sees_is_not_made_up():
    volume = reconstruct(scan_of(ROD, cone(circle(60), 110), (20, 64)), extend_rows=True, shape=(60, 21, 21))
    zs = coordinates(volume)[0]
    is_seen = np.abs(zs)[:, None, None] <= 10 * (110 + radii(volume)) / 110
    np.testing.assert_array_equal(np.asarray(volume) != 0, is_seen)


def test_stacked_circles_count_their_estimates():
    one = volrecon.Scan(np.zeros((60, 24, 64)), cone(circle(60), 110)).geometry.vectors.reshape(-1, 4, 3)
    vectors = np.concatenate([one + np.outer([1, 1, 0, 0], [0, 0, z]) for z in (-10, 11)])
    scan = scan_of(ROD, {"beam": "cone", "vectors": vectors, "values": "line_integrals"}, (24, 64))
    plain, filled = (reconstruct(scan, extend_rows=is_on, check=False) for is_on in (False, True))
    gained = plain.record["uncovered_voxels"] - filled.record["uncovered_voxels"]
    assert gained > 1000
    assert filled.record["estimated_voxels"] == pytest.approx(gained, rel=0.005)
    assert error(filled, ROD) < 0.01
