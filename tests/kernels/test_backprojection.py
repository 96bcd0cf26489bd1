"""Every instruction set against one plain float64 reference."""

import numpy as np
import pytest

from volrecon._kernels import isa
from volrecon._kernels.cone import add_cone
from volrecon._kernels.helix import Taper, add_helix
from volrecon._kernels.layout import Block
from volrecon._kernels.sampling import CURVED, FLAT, PARALLEL, Detector
from volrecon._kernels.stack import add_stack

f32 = np.float32
YS, XS, SLICES, COLUMNS, RADIUS = np.linspace(-9, 8, 11), np.linspace(-7, 10, 13), 83, 70, 40.0
ZS = np.arange(SLICES) - 41.0


@pytest.fixture(params=["avx512", "avx2", "portable"], autouse=True)
def instruction_set(request, monkeypatch):
    if request.param not in isa.available():
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setenv("VOLRECON_KERNEL", request.param)


def new_block():
    return Block(YS, XS, ZS[0], SLICES, np.array([0, SLICES]))


def frame(angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return XS * cos + YS[:, None] * sin, YS[:, None] * cos - XS * sin


def landing(angle, shape):
    across, along = frame(angle)
    if shape == PARALLEL:
        return across / RADIUS, np.ones_like(across)
    if shape == FLAT:
        return across / (RADIUS + along), RADIUS + along
    return np.arctan2(across, RADIUS + along), np.hypot(across, RADIUS + along)


def sample(view, columns, rows, taps):
    """Sum over all samples of the interpolation kernel times the sample."""
    d = np.abs(columns[..., None] - np.arange(view.shape[0]))
    cubic = np.where(d < 1, 1.5 * d**3 - 2.5 * d**2 + 1, np.where(d < 2, -0.5 * d**3 + 2.5 * d**2 - 4 * d + 2, 0))
    lines = {1: d < 0.5, 2: np.maximum(1 - d, 0), 4: cubic}[taps] @ view.astype(float)
    rows = np.broadcast_to(rows, (SLICES, *columns.shape))
    result = np.empty(rows.shape)
    for y, x in np.ndindex(columns.shape):
        result[:, y, x] = np.interp(rows[:, y, x], np.arange(view.shape[1]), lines[y, x])
    return result


def table(angles, heights):
    return np.stack([np.cos(angles), np.sin(angles), RADIUS + 0 * angles, heights], axis=-2)


def assert_matches(block, expected):
    np.testing.assert_allclose(block.voxels(), expected, atol=1e-4 * np.nanmax(np.abs(expected)))


@pytest.mark.parametrize("shape", [PARALLEL, FLAT, CURVED])
@pytest.mark.parametrize("taps", [1, 2, 4])
def test_stack(shape, taps):
    rng = np.random.default_rng(1)
    angles, views, block = rng.uniform(0, 7, 37), rng.normal(size=(37, COLUMNS, SLICES)).astype(f32), new_block()
    detector = Detector(shape, f32(34.3), f32(2 if shape == PARALLEL else 80), f32(0), f32(0), 0, 0)
    add_stack(block, views, table(angles, 0 * angles), detector, taps)
    expected = 0
    for angle, view in zip(angles, views, strict=True):
        place, distance = landing(angle, shape)
        expected += sample(view, 34.3 + 80 * place, np.arange(SLICES)[:, None, None], taps) / distance**2
    assert_matches(block, expected)


@pytest.mark.parametrize("rows_a_slice", [0.05, 1, 1.45, 2, 7.3])
@pytest.mark.parametrize(("shape", "taps", "power"), [(FLAT, 2, 2), (CURVED, 2, 1), (FLAT, 4, 2)])
def test_cone_at_any_ratio_of_voxel_to_pixel(shape, taps, power, rows_a_slice):
    rng, rows = np.random.default_rng(2), int(90 * rows_a_slice) + 4
    angles, heights, block = rng.uniform(0, 7, 37), rng.uniform(-5, 5, 37), new_block()
    views = rng.normal(size=(37, COLUMNS, rows)).astype(f32)
    views[:, :, :2] = views[:, :, -2:] = 0
    detector = Detector(shape, f32(39.3), f32(80), f32(rows / 2 + 3), f32(RADIUS * rows_a_slice), 5, 3)
    add_cone(block, views, table(angles, heights), detector, taps, power)
    expected = 0
    for angle, height, view in zip(angles, heights, views, strict=True):
        place, distance = landing(angle, shape)
        row = rows / 2 + (ZS[:, None, None] - height) * RADIUS * rows_a_slice / distance
        expected += sample(view, 34.3 + 80 * place, row, taps) / distance**power
    assert_matches(block, expected)


@pytest.mark.parametrize("rows_a_slice", [0.4, 1, 3.1])
@pytest.mark.parametrize("shape", [FLAT, CURVED])
def test_helix(shape, rows_a_slice):
    rng, block, rise = np.random.default_rng(3), new_block(), 2.9
    rows = int(24 * rows_a_slice) + 2
    angles = (np.arange(8 * 35) * np.pi / 35).reshape(8, 35)
    heights, views = rise * angles - 30, rng.normal(size=(8, 35, COLUMNS, rows)).astype(f32)
    middle, scale = (rows - 1) / 2, np.sqrt(1.5) / (rows / 2 - 1)
    detector = Detector(shape, f32(34.3), f32(2), f32(middle), f32(RADIUS * rows_a_slice), 0, 0)
    taper = Taper(f32(middle), f32(scale), f32(1.5), f32(0))
    add_helix(block, views, table(angles, heights), np.zeros(8, int), detector, 2, taper, rise)
    weighted, weights = np.zeros((2, 35, SLICES, len(YS), len(XS)))
    for turn, direction in np.ndindex(angles.shape):
        across, along = frame(angles[turn, direction])
        fan_angle = np.arcsin(across / RADIUS)
        distance = (RADIUS * np.cos(fan_angle) + along) * (np.cos(fan_angle) if shape == FLAT else 1)
        lift = ZS[:, None, None] - heights[turn, direction] - rise * fan_angle
        row = middle + lift * RADIUS * rows_a_slice / distance
        weight = np.clip(1.5 - ((row - middle) * scale) ** 2, 0, 1) ** 2
        weighted[direction] += weight * sample(views[turn, direction], 34.3 + 2 * across, row, 2)
        weights[direction] += weight
    with np.errstate(invalid="ignore"):
        expected = (weighted / weights).sum(axis=0)
    assert 0.05 < np.isnan(expected).mean() < 0.5
    assert_matches(block, expected)
