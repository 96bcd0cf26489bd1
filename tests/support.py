"""Phantoms, scans and measures that the tests share."""

import functools
import json
import pickle
import subprocess
import sys
import warnings

import numpy as np

import volrecon
from volrecon._formats.volume import coordinates
from volrecon._geometry.boxes import runs
from volrecon._geometry.keys import build_geometry
from volrecon._simulation.phantoms import Ellipsoid, Phantom

WATER = 0.02
BEAD_AT = (2.0, -9.0, 12.0)
CYLINDER = Ellipsoid((0, 0, 0), (1e5, 24, 24), WATER)
BEAD = Ellipsoid(BEAD_AT, (5, 5, 5), 0.04, order=3)
BEADED_CYLINDER = Phantom((CYLINDER, BEAD))
COMMAND = [sys.executable, "-m", "volrecon"]


def lumpy(radius, seed=0, length=None):
    """A smooth body with a dozen smooth inserts and no symmetry."""
    rng = np.random.default_rng(seed)
    parts = [Ellipsoid((0, 0, 0), (length or 0.95 * radius, 0.85 * radius, 0.95 * radius), WATER, 17, 3)]
    for _ in range(12):
        centre, half_axes = rng.uniform(-0.4, 0.4, 3) * radius, rng.uniform(0.15, 0.3, 3) * radius
        turn, value = rng.uniform(0, 180), rng.uniform(0.005, 0.02)
        parts.append(Ellipsoid(tuple(centre[::-1]), tuple(half_axes[::-1]), value, turn, 3))
    return Phantom(tuple(parts))


def circle(views, degrees=360.0):
    return np.arange(views) * degrees / views


def parallel(angles, pixel=1.0, **more):
    return {"beam": "parallel", "pixel_size": pixel, "angles": angles, "values": "line_integrals", **more}


def cone(angles, radius=200.0, magnification=2.0, pixel=1.0, **more):
    """`pixel` is at the axis."""
    distances = {"source_to_axis": radius, "source_to_detector": radius * magnification}
    return parallel(angles, pixel * magnification, **{"beam": "cone", **distances, **more})


def fan(angles, magnification=2.0, pixel=1.0, **more):
    pitches = [pixel, pixel * magnification]
    return cone(angles, magnification=magnification, **{"beam": "fan", "pixel_size": pitches, **more})


def helix(views_a_turn, feed, travel, direction=1, **more):
    """A helix over `travel` mm, centred on z = 0, that rises if `feed` and `direction` have the same sign."""
    angles = direction * np.arange(round(travel / abs(feed) * views_a_turn) + 1) * 360 / views_a_turn
    return cone(angles, feed_per_turn=feed, z_start=-np.sign(feed * direction) * travel / 2, **more)


def project(phantom, keys, detector):
    """Neighbouring tests often want the same scan, so the last few are kept."""
    return _projections(pickle.dumps((phantom, keys, detector))).copy()


@functools.lru_cache(maxsize=4)
def _projections(description):
    phantom, keys, detector = pickle.loads(description)
    count = len(next(keys[name] for name in ("vectors", "matrices", "angles") if name in keys))
    geometry = build_geometry(keys, (count, *detector))
    views = np.empty(geometry.shape, np.float32)
    for part in runs(0, count, max(1, 2**14 // views[0].size)):  # small views together, for fewer calls
        rays = np.array([np.broadcast_arrays(*geometry.rays(view)) for view in range(part.start, part.stop)])
        views[part] = phantom.project(rays[:, 0], rays[:, 1])
    return views


def scan_of(phantom, keys, detector):
    return volrecon.Scan(project(phantom, keys, detector), keys)


def reconstruct(scan, *arguments, **options):
    """Tests that care about warnings read them from the record."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", volrecon.ReconstructionWarning)
        return volrecon.reconstruct(scan, *arguments, **options)


def warnings_of(volume):
    return " ".join(volume.record["warnings"])


def radii(volume):
    _, ys, xs = coordinates(volume)
    return np.hypot(ys[:, None], xs)


def relative(values, truth):
    truth = np.asarray(truth, float)
    return np.linalg.norm(np.asarray(values) - truth) / np.linalg.norm(truth)


def error(volume, phantom, within=np.inf):
    """Relative L2, over the voxels `within` this distance of the axis."""
    inside = radii(volume) < within
    return relative(np.asarray(volume)[:, inside], phantom.sample(*coordinates(volume))[:, inside])


def water_mask(volume):
    """In a slice, the inside of the cylinder away from its wall and the bead."""
    _, ys, xs = coordinates(volume)
    return (radii(volume) < 19) & (np.hypot(ys[:, None] - BEAD_AT[1], xs - BEAD_AT[2]) > 8)


def water_by_slice(volume):
    return np.asarray(volume)[:, water_mask(volume)].mean(axis=1) / WATER


def bead_of(volume):
    """The bead's centroid (z, y, x) and its peak over the true one."""
    places = np.stack(np.meshgrid(*coordinates(volume), indexing="ij"), axis=-1)
    near = np.linalg.norm(places - BEAD_AT, axis=-1) < 6.5
    excess = np.asarray(volume)[near] - WATER
    return excess @ places[near] / excess.sum(), excess.max() / BEAD.value


def write_geometry(path, keys):
    def toml(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{name} = {item}" for name, item in value.items()) + " }"
        return json.dumps(np.asarray(value).tolist())

    path.write_text("".join(f"{name} = {toml(value)}\n" for name, value in keys.items()))
    return path


def write_scan(folder, phantom, keys, detector):
    """Save a scan, and return the command line that reconstructs it to folder / volume.zarr."""
    np.save(folder / "views.npy", project(phantom, keys, detector))
    geometry = write_geometry(folder / "geometry.toml", keys)
    return ["reconstruct", str(folder / "views.npy"), str(folder / "volume.zarr"), "--geometry", str(geometry)]


def run_command(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)
