"""Small random scans for the trial of the checks. An odd seed gives one with a planted mistake."""

from dataclasses import dataclass

import numpy as np

from volrecon._geometry.keys import build_geometry
from volrecon._simulation.phantoms import Ellipsoid, Phantom

KINDS = ("parallel, half turn", "parallel, full turn", "fan, full turn", "fan, short", "cone, full turn", "cone, short",
         "helix")  # fmt: skip
OBJECTS = {"ordinary": 0.6, "nearly symmetric": 0.2, "nearly empty": 0.2}
LONG = 1e4


@dataclass
class Case:
    """Lengths are in pixels at the axis."""

    kind: str
    traits: list
    phantom: Phantom
    radius: float  # of the part that is judged
    slices: int
    views: np.ndarray
    keys: dict
    mistake: str | None = None
    told_views: np.ndarray | None = None
    told_keys: dict | None = None


def make_case(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed // 2 % len(KINDS)]
    keys, (rows, columns) = _scanner(rng, kind)
    shape = str(rng.choice(list(OBJECTS), p=list(OBJECTS.values())))
    traits = [shape]
    field = columns / 2
    if "full" in kind and rng.random() < 0.25:
        traits.append("offset detector")
        aside = rng.uniform(0.15, 0.38) * columns
        keys["axis_column"] = (columns - 1) / 2 + aside * rng.choice([-1, 1])
        field += aside
    elif rng.random() < 0.4:
        keys["axis_column"] = (columns - 1) / 2 + rng.uniform(-0.04, 0.04) * columns
    if keys["beam"] != "parallel":
        field = keys["source_to_axis"] * np.sin(np.arctan(field / keys["source_to_axis"]))
    size = field * rng.uniform(0.55, 0.88)
    if shape != "nearly empty" and rng.random() < 0.2:
        traits.append("truncated")
        size = field * rng.uniform(1.1, 1.5)
    height = rows / 2 if kind != "helix" else abs(keys["feed_per_turn"]) + rows / 2
    phantom = _phantom(rng, shape, size, height)
    physics = _physics(rng, traits, (len(keys["angles"]), rows, columns))
    slices = int(min(12, max(1, rows // 3)))
    case = Case(kind, traits, phantom, 0.85 * field, slices, _measure(phantom, keys, (rows, columns), physics), keys)
    case.told_views = case.views
    case.told_keys = dict(keys)
    if seed % 2:
        _plant(rng, case, physics)
    return case


def _scanner(rng, kind):
    beam = "cone" if kind == "helix" else kind.partition(",")[0]
    columns = int(rng.integers(64, 128))
    rows = int(rng.integers(24, 56))
    if beam == "fan" or (beam == "parallel" and rng.random() < 0.3):
        columns = int(rng.integers(96, 400))
        rows = int(rng.choice([1, 2, 4]))
    keys = {"beam": beam, "pixel_size": 1.0, "values": "line_integrals"}
    half_fan = 0.0
    if beam != "parallel":
        half_fan = rng.uniform(3, 20)
        magnification = rng.uniform(1.3, 4)
        radius = columns / 2 / np.tan(np.radians(half_fan))
        keys.update(source_to_axis=radius, source_to_detector=radius * magnification)
        keys["pixel_size"] = [1.0 if beam == "fan" else magnification, magnification]
        if (beam == "fan" or kind == "helix") and rng.random() < 0.4:
            keys["detector"] = "curved"
    views_a_turn = 2 * int(columns * rng.uniform(0.7, 1.4)) + int(rng.integers(2))
    span = {"half turn": 180, "full turn": 360, "short": 180 + 2.2 * half_fan + rng.uniform(2, 25)}.get(
        kind.partition(", ")[2], 360 * 3
    )
    count = round(views_a_turn * span / 360)
    step = span / count * rng.choice([-1, 1])
    keys["angles"] = step * np.arange(count + (rng.random() < 0.3))
    if kind == "helix":
        rows = int(rng.integers(8, 28))
        keys["feed_per_turn"] = rows * rng.uniform(0.5, 1.3) * rng.choice([-1, 1])
        keys["z_start"] = -keys["feed_per_turn"] * keys["angles"][-1] / 720
    return keys, (rows, columns)


def _phantom(rng, shape, size, height):
    """Its thickest line integral is about 2."""
    value = 1 / size
    order = float(rng.choice([0, 0, 0.5, 2, 2]))

    def insert(least, most, contrast):
        distance = size * 0.62 * np.sqrt(rng.uniform(0.05, 1))
        angle = rng.uniform(0, 2 * np.pi)
        centre = rng.uniform(-0.7, 0.7) * height, distance * np.sin(angle), distance * np.cos(angle)
        half_axes = np.maximum(rng.uniform(least, most, 3) * size, 2)
        return Ellipsoid(centre, tuple(half_axes), value * contrast, rng.uniform(0, 180), order)

    if shape == "nearly empty":
        return Phantom(tuple(insert(0.06, 0.15, rng.uniform(1, 3)) for _ in range(rng.integers(2, 5))))
    if shape == "nearly symmetric":
        body = Ellipsoid((0, 0, 0), (LONG, size, size), value, 0, order)
        return Phantom((body, *(insert(0.08, 0.2, rng.uniform(0.2, 1)) for _ in range(rng.integers(1, 3)))))
    length = LONG if rng.random() < 0.5 else max(height, 0.5 * size) * rng.uniform(0.8, 1.5)
    half_axes = length, size * rng.uniform(0.65, 0.95), 0.95 * size
    body = Ellipsoid((0, *rng.uniform(-0.04, 0.04, 2) * size), half_axes, value, rng.uniform(0, 180), order)
    inserts = [insert(0.05, 0.25, rng.uniform(-0.6, 1.5)) for _ in range(rng.integers(4, 10))]
    return Phantom((body, *inserts))


def _physics(rng, traits, shape):
    """What a detector makes of exact line integrals."""
    chances = {"beam hardening": 0.3, "rings": 0.3, "noise": 0.8, "bad pixels": 0.15}
    traits += [name for name, chance in chances.items() if rng.random() < chance]
    hardening = rng.uniform(0.03, 0.1) * ("beam hardening" in traits)
    gains = rng.normal(0, rng.uniform(0.002, 0.01), shape[1:]) * ("rings" in traits)
    photons = 10 ** rng.uniform(3, 6)
    bad_column = rng.integers(shape[2])
    noise_seed = rng.integers(2**32)

    def measure(exact):
        values = exact / (1 + hardening * exact) + gains
        if "noise" in traits:
            counts = np.random.default_rng(noise_seed).poisson(photons * np.exp(-values))
            values = -np.log(np.maximum(counts, 1) / photons)
        if "bad pixels" in traits:
            values[..., bad_column] += 0.3
            values[np.random.default_rng(noise_seed).random(shape) < 1e-4] = -1  # zingers
        return values.astype(np.float32)

    return measure


def _measure(phantom, keys, detector, physics):
    geometry = build_geometry(keys, (len(keys["angles"]), *detector))
    rays = [np.broadcast_arrays(*geometry.rays(view)) for view in range(geometry.shape[0])]
    return physics(phantom.project(*np.swapaxes(rays, 0, 1)))


def _plant(rng, case, physics):
    keys = case.told_keys
    _, rows, columns = case.views.shape
    sign = rng.choice([-1, 1])
    choices = ["unstated axis", "wrong axis", "span", "unit"]
    choices += ["rotation reversed", "columns flipped"] * (keys["beam"] != "parallel")
    choices += ["transposed", "roll"] * (rows >= 16)
    choices += ["rows flipped", "feed reversed", "wrong feed"] * 2 * (case.kind == "helix")
    case.mistake = mistake = str(rng.choice(choices))
    aside = sign * np.exp(rng.uniform(np.log(0.7), np.log(0.1 * columns)))
    if mistake == "unstated axis":
        case.keys = {**case.keys, "axis_column": keys.pop("axis_column", (columns - 1) / 2) + aside}
    elif mistake == "wrong axis":
        keys["axis_column"] = keys.get("axis_column", (columns - 1) / 2) + aside
    elif mistake == "roll":
        case.keys = {
            **case.keys,
            "detector_roll": sign * rng.uniform(0.7, np.clip(np.degrees(0.3 * rows / columns), 1, 5)),
        }
    elif mistake == "span":
        confusion = {"half turn": 2, "full turn": 0.5}.get(case.kind.partition(", ")[2], 1.5)
        keys["angles"] = keys["angles"] * (confusion if rng.random() < 0.5 else 1 + sign * rng.uniform(0.03, 0.2))
    elif mistake == "unit":
        keys["angles"] = np.degrees(keys["angles"])
    elif mistake == "rotation reversed":
        keys["angles"] = -keys["angles"]
        if "feed_per_turn" in keys:
            keys["feed_per_turn"] *= -1
    elif mistake in ("feed reversed", "wrong feed"):
        factor = -1 if mistake == "feed reversed" else 1 + sign * rng.uniform(0.03, 0.3)
        keys["feed_per_turn"] *= factor
        keys["z_start"] *= factor
    if case.keys.keys() != keys.keys() or mistake == "unstated axis":
        case.views = case.told_views = _measure(case.phantom, case.keys, (rows, columns), physics)
    if mistake in ("span", "unit") and "z_start" in keys:
        keys["z_start"] = -keys["feed_per_turn"] * keys["angles"][-1] / 720
    turned = {"columns flipped": case.views[..., ::-1], "rows flipped": case.views[:, ::-1]}
    case.told_views = {**turned, "transposed": case.views.swapaxes(1, 2)}.get(mistake, case.views)
