"""A ray that no photon finished counts as half a photon, and a dead pixel is still repaired."""

import numpy as np
import pytest
from support import WATER, circle, parallel, project, reconstruct, warnings_of

import volrecon
from volrecon._simulation.phantoms import Ellipsoid, Phantom

PHOTONS = 20000
ANGLES = circle(120, 180)
BODY = Ellipsoid((0, -2, 3), (1e5, 22, 26), WATER)


def counts_of(*parts):
    views = project(Phantom((BODY, *parts)), parallel(ANGLES), (3, 64))
    return np.random.default_rng(0).poisson(PHOTONS * np.exp(-views.astype(float))).astype("f4")


def integrals(pixels, **keys):
    return volrecon.Scan(pixels, parallel(ANGLES, **keys)).line_integrals().compute()


@pytest.mark.parametrize(("attenuation", "place"), [(1.5, (0, 5, 11)), (50, (0, 5, 11)), (1.5, (0, 0.2, 0.1))])
def test_every_zero_behind_a_rod_is_half_a_photon(attenuation, place):
    counts = counts_of(Ellipsoid(place, (1e5, 4, 4), attenuation))
    assert (counts == 0).sum() > 500
    expected = np.log(PHOTONS / np.maximum(counts, 0.5))
    is_wrong = np.abs(integrals(counts, values="intensities", air_level=PHOTONS) - expected) > 1e-5
    # A shadow with no rim at all is known only by its movement, which a view may happen not to show.
    assert is_wrong.sum() <= (0.01 * (counts == 0).sum() if attenuation == 50 else 0)


def test_starvation_in_other_kinds_of_values():
    counts = counts_of(Ellipsoid((0, 5, 11), (1e5, 4, 4), 2))
    with np.errstate(divide="ignore"):
        logarithms = -np.log(counts / PHOTONS)
    keys = parallel(ANGLES, values="intensities")
    darks = np.full((1, 3, 64), 100)
    below_dark = volrecon.Scan(np.where(counts, counts + 100, 97), keys, flats=darks + PHOTONS, darks=darks)
    for found in (
        integrals(counts / PHOTONS, values="intensities", air_level=1),
        integrals(counts, values="intensities", air_level="auto"),
        integrals(logarithms),
        below_dark.line_integrals().compute(),
    ):
        assert 10 < found[counts == 0].min() <= found.max() < 12
    assert "half a photon" in warnings_of(reconstruct(below_dark, check=False))


def test_dead_pixels_are_not_starved():
    counts = counts_of()
    expected = np.log(PHOTONS / counts)
    counts[:, :, 20] = 0
    counts[:, 1, 38:43] = 0
    counts[60:, 2, 27:30] = 0
    counts[7, :, 30:36] = 0
    counts[9, 1] = 0
    scan = volrecon.Scan(counts, parallel(ANGLES, values="intensities", air_level=PHOTONS))
    np.testing.assert_allclose(scan.line_integrals().compute(), expected, atol=0.08)
    volume = reconstruct(scan, check=False)
    assert volume.record["repaired_pixels"] == (counts == 0).sum()
    assert "photon" not in warnings_of(volume)
