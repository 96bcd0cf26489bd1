import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.special import jv
from support import (
    CYLINDER,
    WATER,
    circle,
    cone,
    error,
    fan,
    helix,
    lumpy,
    parallel,
    radii,
    reconstruct,
    relative,
    scan_of,
)

import volrecon
from volrecon._geometry.grid import centred
from volrecon._simulation.phantoms import Phantom

METHODS = ("gridding", "fourmont", "direct-fourier", "cormack")
PHANTOM, RANDOM = lumpy(58, seed=1, length=400), np.random.default_rng(0)
SCANS = {
    "half turn": (parallel(circle(200, 180), axis_column=65.2), (4, 133)),
    "full turn with a closing view, backwards": (parallel(40 - np.arange(301) * 1.2), (4, 128)),
    "uneven and shuffled": (
        parallel(RANDOM.permutation(circle(300, 180) + RANDOM.uniform(-0.25, 0.25, 300))),
        (4, 128),
    ),
    "offset axis": (parallel(circle(400), axis_column=20.3), (4, 88)),
    "fan": (fan(circle(360), detector="curved", axis_column=70.9), (4, 140)),
    "fan, offset": (fan(-circle(360), axis_column=70.2), (4, 90)),
    "fan, short": (fan(300 + circle(230, 230)), (4, 140)),
    "helix": (helix(300, 1, 9, radius=400), (1, 136)),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SCANS)
def test_error(method, name):
    volume = reconstruct(scan_of(PHANTOM, *SCANS[name]), method=method, shape=(3, 128, 128), voxel_size=1)
    assert error(volume, PHANTOM) < 0.005


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shape", "voxel_size"), [((2, 33, 20), (1, 0.4, 0.7)), ((9, 21, 26), (0.3, 3.3, 2))])
def test_any_grid(method, shape, voxel_size):
    scan = scan_of(PHANTOM, *SCANS["half turn"])
    volume = reconstruct(
        scan, method=method, shape=shape, voxel_size=voxel_size, grid_center=(0.2, -9, 13), sampling="point"
    )
    assert error(volume, PHANTOM) < 0.003


@pytest.mark.parametrize("method", METHODS)
def test_no_offset_no_cupping_and_the_filters_of_fbp(method):
    scan = scan_of(Phantom((CYLINDER,)), parallel(circle(120, 180), 0.5), (1, 104))
    volume = reconstruct(scan, method=method, filter="hann", cutoff=0.5)
    profile = [volume[0][radii(volume) // 4 == ring].mean() for ring in range(5)]
    np.testing.assert_allclose(profile, WATER, rtol=0.005)
    assert relative(volume, reconstruct(scan, filter="hann", cutoff=0.5, interpolation="cubic")) < 0.01


@pytest.mark.parametrize("method", ["fourmont", "direct-fourier"])
def test_oversampling(method):
    scan = scan_of(PHANTOM, parallel(circle(400, 180)), (1, 128))
    plain, fine = (reconstruct(scan, method=method, oversampling=factor) for factor in (1, 4))
    assert relative(plain, fine) > 0
    assert error(fine, PHANTOM) < min(0.001, error(plain, PHANTOM) / 2 if method == "direct-fourier" else 1)


@pytest.mark.parametrize("method", METHODS)
def test_refusals_name_a_method_that_fits(method):
    with pytest.raises(volrecon.InputError, match="Use fdk"):
        reconstruct(volrecon.Scan(np.zeros((90, 8, 64)), cone(circle(90))), method=method)
    with pytest.raises(volrecon.InputError, match=r"too few.*Use fbp or .*tv"):
        reconstruct(volrecon.Scan(np.zeros((8, 1, 64)), parallel(circle(8, 180))), method=method)


def test_gridding_agrees_with_fbp_on_the_tooth(public_data):
    scan = volrecon.open_scan(public_data / "parallel-tooth" / "tooth.h5")
    assert relative(*(gaussian_filter(reconstruct(scan, method=name)[0], 1) for name in ("gridding", "fbp"))) < 0.02


def blob_spectrum(frequencies):
    """Of (1 - r^2 / 20^2)^3 about (y, x) = (5, -7)."""
    scaled = np.maximum(2 * np.pi * 20 * np.linalg.norm(frequencies, axis=-1), 1e-6)
    return 2 * np.pi * 20**2 * 48 * jv(4, scaled) / scaled**4 * np.exp(-2j * np.pi * frequencies @ [5, -7])


@pytest.mark.parametrize("sampling", ["spin-warp", "radial"])
def test_mri_samples(sampling):
    shape, sizes, weights = (64, 51), (1.0, 1.25), None
    if sampling == "spin-warp":
        frequencies = np.stack(np.meshgrid(*map(np.fft.fftfreq, shape, sizes), indexing="ij"), axis=-1)
    else:
        angles, steps = np.radians(circle(128, 180))[:, None], np.arange(-200, 201) / 512
        frequencies = np.stack([steps * np.sin(angles), steps * np.cos(angles)], axis=-1)
        weights = np.where(steps == 0, 1 / 6 / 512, np.abs(steps)) / 512 * np.pi / 128
    image = volrecon.image_from_fourier(
        1j * blob_spectrum(frequencies), frequencies, shape, pixel_size=sizes, weights=weights
    )
    truth = np.maximum(1 - ((centred(64)[:, None] - 5) ** 2 + (centred(51, 1.25) + 7) ** 2) / 400, 0) ** 3
    assert np.abs(image - 1j * truth).max() < 1e-3


def test_the_gridding_is_the_plain_sum():
    frequencies, samples = RANDOM.uniform(-1.3, 1.3, (300, 2)), RANDOM.normal(size=(300, 2)) @ [1, 1j]
    waves = np.exp(
        2j * np.pi * (centred(12)[:, None, None] * frequencies[:, 0] + centred(9)[:, None] * frequencies[:, 1])
    )
    np.testing.assert_allclose(
        volrecon.image_from_fourier(samples, frequencies, (12, 9), weights=1), waves @ samples, atol=0.02
    )
    with pytest.raises(volrecon.InputError, match="ky, kx"):
        volrecon.image_from_fourier(samples, frequencies[:9], (12, 9))
