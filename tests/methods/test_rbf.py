import numpy as np
import pytest
from support import circle, error, fan, lumpy, parallel, reconstruct, scan_of

import volrecon
from volrecon._engines.ridges import KERNELS, WINDOWS, Ridges
from volrecon._simulation.catalogue import build_phantom

ALONG = np.linspace(-8, 8, 64001)


@pytest.mark.parametrize("name", KERNELS)
def test_each_ridge_is_the_integral_of_its_kernel(name):
    kernel, ridge = KERNELS[name]
    distances = np.array([0, 0.01, 0.4, 1, 2.2, 2.99, 3.9, 5])
    np.testing.assert_allclose(
        ridge(distances), np.trapezoid(kernel(np.hypot(distances[:, None], ALONG)), ALONG), atol=1e-6
    )


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("window", WINDOWS)
def test_the_matrix_holds_the_integrals_of_the_basis(kernel, window):
    angles, offsets = np.array([0.3, 0.3, 0.33, 1.9, 3.44, -2]), np.array([0.1, 0.15, 0.1, -0.7, -0.12, 0.5])
    ridges = Ridges(angles, offsets, kernel, window, 12)
    for row, cos, sin, offset in zip(ridges.matrix(), np.cos(angles), np.sin(angles), offsets, strict=True):
        values = ridges.values(offset * sin + ALONG * cos, offset * cos - ALONG * sin)
        np.testing.assert_allclose(row, np.trapezoid(values, ALONG, axis=0), atol=2e-3 * row.max())


@pytest.mark.parametrize("side", [41, 128])
def test_no_worse_than_fbp_on_the_crescent(side):
    crescent = build_phantom({"name": "crescent", "radius": 1, "value": 1})
    scan, grid = (
        scan_of(crescent, parallel(circle(30, 180), 0.05), (1, 41)),
        {"shape": (1, side, side), "voxel_size": 2.05 / side},
    )
    volume = reconstruct(scan, method="rbf", **grid)
    assert error(volume, crescent) <= error(reconstruct(scan, **grid), crescent)
    assert any(note.startswith("condition number") for note in volume.record["notes"])


@pytest.mark.parametrize(
    ("kernel", "window"),
    [*((name, "truncation") for name in KERNELS), ("gaussian", "gaussian"), ("gaussian", "compact")],
)
def test_a_stack_of_slices_is_factored_once(kernel, window):
    phantom = lumpy(15, seed=2)
    volume = reconstruct(scan_of(phantom, fan(circle(33)), (6, 34)), method="rbf", kernel=kernel, kernel_window=window)
    assert volume.record["stages"]["coefficients"]["computed"] == 1
    assert error(volume, phantom) < 0.06


def test_scattered_rays():
    rng, phantom = np.random.default_rng(0), lumpy(15, seed=2)
    angles, offsets = rng.uniform(0, np.pi, 1500), rng.uniform(-16, 16, (1500, 1))
    across, along = (
        np.stack([x, y, 0 * x], axis=1)
        for x, y in ((np.cos(angles), np.sin(angles)), (-np.sin(angles), np.cos(angles)))
    )
    vectors = np.hstack([offsets * across - 50 * along, offsets * across + 50 * along, across, 0 * across + [0, 0, 1]])
    scan = scan_of(phantom, {"beam": "cone", "vectors": vectors, "values": "line_integrals"}, (1, 1))
    assert error(reconstruct(scan, method="rbf"), phantom) < 0.08


def test_too_many_rays_are_refused_at_once():
    with pytest.raises(volrecon.InputError, match=r"at most 6,000 rays.*Use .*tv"):
        reconstruct(volrecon.Scan(np.zeros((180, 1, 128)), parallel(circle(180, 180))), method="rbf")
