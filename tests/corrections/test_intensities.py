import numpy as np
import pytest
from support import BEADED_CYLINDER, circle, cone, project, reconstruct, relative, warnings_of

import volrecon

KEYS, GRID = cone(circle(60)), {"shape": (20, 56, 56)}
RAW = {name: value for name, value in KEYS.items() if name != "values"}
VIEWS = project(BEADED_CYLINDER, KEYS, (24, 64))
FLAT, DARK = np.random.default_rng(0).uniform([[[2e4]], [[50]]], [[[3e4]], [[150]]], (2, 24, 64))


@pytest.fixture(scope="module")
def clean():
    return reconstruct(volrecon.Scan(VIEWS, KEYS), **GRID)


def counts():
    return DARK + (FLAT - DARK) * np.exp(-VIEWS)


def test_flats_and_darks_are_averaged_and_turned_with_the_views(clean):
    flats = np.stack([FLAT * 0.9, FLAT * 1.1]).swapaxes(1, 2)
    scan = volrecon.Scan(counts().swapaxes(1, 2), {**RAW, "transpose": True}, flats=flats, darks=DARK.T)
    assert relative(reconstruct(scan, **GRID), clean) < 1e-5


def test_air_level(clean):
    scan = volrecon.Scan(np.round(5e4 * np.exp(-VIEWS)).astype(np.uint16), {**RAW, "air_level": 5e4})
    assert relative(reconstruct(scan, **GRID), clean) < 1e-3


def test_impossible_pixels_are_repaired_and_counted(clean):
    intensities, flat = counts(), FLAT.copy()
    intensities[3, 10, 20], intensities[4, 11, 30], intensities[5, 12, 40], intensities[6, 9, 25] = (
        0,
        10,
        np.nan,
        np.inf,
    )
    intensities[7, 14] = 0
    flat[13, 33] = DARK[13, 33]
    before = intensities.copy()
    with pytest.warns(volrecon.ReconstructionWarning, match="repaired 128 pixels"):
        volume = volrecon.reconstruct(volrecon.Scan(intensities, RAW, flats=flat, darks=DARK), **GRID)
    assert volume.record["repaired_pixels"] == 4 + 64 + 60
    assert relative(volume, clean) < 0.002
    np.testing.assert_array_equal(intensities, before)


def test_a_view_with_no_valid_pixel_is_named():
    intensities = counts()
    intensities[17] = 0
    with pytest.raises(volrecon.InputError, match="view 17"):
        reconstruct(volrecon.Scan(intensities, RAW, flats=FLAT, darks=DARK))


def test_plain_line_integrals_are_recognised(clean):
    assert relative(reconstruct(volrecon.Scan(VIEWS, RAW), **GRID), clean) == 0


@pytest.mark.parametrize("framed", [False, True])
@pytest.mark.parametrize("scale", [1, 40000])
def test_other_values_are_asked_about(scale, framed):
    images = np.pad(scale * np.exp(-VIEWS), [(0, 0), (0, 0), (2 * framed,) * 2])
    with pytest.raises(volrecon.InputError, match='values = "line_integrals"'):
        volrecon.Scan(images, RAW)


def test_counts_passed_off_as_line_integrals_get_a_warning():
    assert "no X-ray scan" in warnings_of(reconstruct(volrecon.Scan(counts(), KEYS), **GRID))


@pytest.mark.parametrize(
    ("keys", "fields", "message"),
    [
        ({"values": "intensities"}, {}, "air_level"),
        ({}, {"flats": FLAT[:, :60]}, "Crop"),
        ({}, {"flats": DARK, "darks": FLAT}, "swapped"),
        ({"values": "line_integrals"}, {"flats": FLAT}, "take no"),
        ({"air_level": 5}, {"flats": FLAT}, "Keep one"),
    ],
)
def test_fields_that_do_not_fit(keys, fields, message):
    with pytest.raises(volrecon.InputError, match=message):
        volrecon.Scan(counts(), {**RAW, **keys}, **fields)
