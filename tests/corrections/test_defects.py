"""Faults of the detector are repaired, and what only looks like one is kept."""

from dataclasses import replace

import numpy as np
import pytest
from support import WATER, circle, parallel, project, radii, reconstruct, relative

import volrecon
from volrecon._simulation.phantoms import Ellipsoid, Phantom

LONG = 1e5
BODY = Ellipsoid((0, -2, 3), (LONG, 48, 54), WATER)
KEYS = parallel(circle(240, 180))
COLUMNS = 128


def noisy(parts, rows=1, keys=KEYS, photons=1e5):
    """With three rays a pixel, so that a thin feature shows in every view."""
    fine = project(Phantom(parts), {**keys, "pixel_size": [1, 1 / 3]}, (rows, 3 * COLUMNS))
    views = fine.reshape(-1, rows, COLUMNS, 3).mean(axis=3)
    return -np.log(np.random.default_rng(0).poisson(photons * np.exp(-views)) / photons)


def volume_of(views, keys=KEYS, **options):
    return reconstruct(volrecon.Scan(views, keys), check=False, **options)


THIN_FEATURES = {
    "crack": Ellipsoid((0, 12, -9), (LONG, 0.7, 25), -WATER, 35),
    "crack through the axis": Ellipsoid((0, 0, 0), (LONG, 0.7, 25), -WATER, 110),
    "wire": Ellipsoid((0, -20, 14), (LONG, 0.7, 0.7), 15 * WATER),
    "bead": Ellipsoid((0, 9, 25), (0.9, 0.9, 0.9), 15 * WATER),
}


@pytest.mark.parametrize("rows", [1, 7])
@pytest.mark.parametrize("name", THIN_FEATURES)
def test_outliers_keep_thin_features(name, rows):
    clean = noisy((BODY, THIN_FEATURES[name]), rows)
    faulty = clean - 0.7 * (np.random.default_rng(1).random(clean.shape) < 5e-4)
    faulty[:, :, 30] += 1
    faulty[:90, :, 101] -= 0.5  # for a part of the scan only
    truth = np.asarray(volume_of(clean))
    feature = truth - volume_of(noisy((BODY,), rows))
    core = np.abs(feature) > np.abs(feature).max() / 2
    repaired = np.asarray(volume_of(faulty, outliers=True))
    assert (repaired - WATER)[core].sum() / (truth - WATER)[core].sum() == pytest.approx(1, abs=0.03)
    assert relative(repaired, truth) < relative(volume_of(faulty), truth) / 20


def test_outliers_keep_the_cracks_of_a_measured_tooth(public_data):
    scan = volrecon.open_scan(public_data / "parallel-tooth" / "tooth.h5", {"axis_column": 295.5})
    plain, repaired = (np.asarray(reconstruct(scan, outliers=flag, check=False))[0] for flag in (False, True))
    from scipy.ndimage import grey_closing

    depth = grey_closing(plain, 7) - plain
    cracks = depth > 0.8 * np.quantile(plain, 0.99)
    assert cracks.sum() > 100
    assert 1 - (repaired - plain)[cracks].sum() / depth[cracks].sum() > 0.99


def blobs(count, sizes, values):
    rng = np.random.default_rng(count)
    places = rng.uniform(-28, 28, (count, 2))
    return [Ellipsoid((0, *place), (LONG, *rng.uniform(*sizes, 2)), rng.choice(values)) for place in places]


CENTRED = replace(BODY, center=(0, 0, 0), half_axes=(LONG, 56, 56))
OBJECTS = {
    "blobs": (BODY, *blobs(8, (2, 7), [-0.004, 0.004, 0.01])),
    "tube": (CENTRED, replace(CENTRED, half_axes=(LONG, 53, 53), value=-0.004)),
    "grains": (BODY, *blobs(40, (0.8, 2), [-WATER, 2 * WATER])),
}
TIME = np.linspace(0, 1, 240)[:, None, None]
PLACES = np.arange(COLUMNS)
STRIPES = {
    "band": 0.03 * (np.abs(PLACES - 90) < 6) + 0 * TIME,
    "passing": 0.04 * (PLACES == 45) * (TIME < 0.38) - 0.05 * (np.abs(PLACES - 75.5) < 1) * (TIME > 0.66),
    "drifting": np.random.default_rng(2).normal(0, 0.02, COLUMNS) * (2 * TIME - 1),
}


def departure(views, truth, **options):
    volume = volume_of(views, **options)
    inside = radii(volume) < 45
    return relative(np.asarray(volume)[:, inside], np.asarray(truth)[:, inside])


@pytest.mark.parametrize("name", OBJECTS)
def test_rings_of_any_width_spare_a_clean_scan(name):
    clean = noisy(OBJECTS[name])
    truth = volume_of(clean)
    assert max(departure(clean, truth, rings=width) for width in (5, 21, 127)) < 0.01


@pytest.mark.parametrize("name", ["blobs", "tube"])
@pytest.mark.parametrize("kind", STRIPES)
def test_broad_and_partial_rings(name, kind):
    clean = noisy(OBJECTS[name])
    truth = volume_of(clean)
    faulty = clean + STRIPES[kind]
    assert max(departure(faulty, truth, rings=width) for width in (21, 127)) < departure(faulty, truth) / 2


def test_a_centred_tube_is_no_ring_when_the_axis_is_off_the_middle():
    keys = parallel(circle(240), axis_column=70.3)
    wall = replace(CENTRED, half_axes=(LONG, 20, 20), value=0.002)
    parts = (replace(CENTRED, half_axes=(LONG, 52, 52)), wall, replace(wall, half_axes=(LONG, 19, 19), value=-0.002))
    scan = volrecon.Scan(project(Phantom(parts), keys, (1, COLUMNS)), {**keys, "axis_column": "auto"})
    assert relative(reconstruct(scan, rings=True), reconstruct(scan)) < 0.005


def test_the_rings_of_measured_wood(public_data):
    import tifffile
    from scipy.ndimage import map_coordinates

    views = tifffile.imread(public_data / "parallel-wood" / "woodsino_0200.tif")[:, None]
    keys = parallel(np.linspace(0, 360, 626), axis_column=252.5)
    distances = np.arange(40, 185)
    air = np.radians(np.arange(-30, 50, 0.25))
    wood = 0.0036

    def rings_left(width):
        image = volume_of(views, keys, shape=(1, 448, 448), filter="shepp-logan", rings=width)[0]
        profile = map_coordinates(image, 223.5 + distances * np.array([np.sin(air), np.cos(air)])[..., None], order=1)
        profile = profile.mean(axis=0)
        return (profile - np.polyval(np.polyfit(distances, profile, 3), distances)).std() / wood

    assert max(rings_left(21), rings_left(201)) < 0.0083 < rings_left(False) / 2
