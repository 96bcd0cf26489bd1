"""Measure the methods against closed-form truth, and rewrite the tables and the figure of docs/methods.md.

python scripts/accuracy.py
"""

import math
import warnings

import matplotlib.pyplot as plt
from benchmarks.harness import DOCS, relative_error, replace_table, table

import volrecon
from volrecon._formats.volume import coordinates
from volrecon._simulation.catalogue import build_phantom

# Soft-edged discs, so that the error is the method's and not that of sampling a step.
DISCS = {
    "ellipsoids": [
        {"center": [14 * k, 0, 0], "half_axes": [6, 38, 38], "value": 0.02, "order": 2} for k in range(-3, 4)
    ]
}
# The smooth head of Stanton (2013): (x, y, half axes, turn, value). Her last ellipse's place is an estimate.
HEAD = (
    (0, 0, 0.69, 0.92, 0, 1), (0, -0.0184, 0.6624, 0.874, 0, -0.98), (0.22, 0, 0.11, 0.31, -18, -0.02),
    (-0.22, 0, 0.16, 0.41, 18, -0.02), (0, 0.35, 0.21, 0.25, 0, 0.01), (0, 0.1, 0.046, 0.046, 0, 0.01),
    (0, -0.1, 0.046, 0.046, 0, 0.01), (-0.08, -0.605, 0.046, 0.023, 0, 0.01), (0, -0.605, 0.023, 0.023, 0, 0.01),
    (0.06, -0.605, 0.023, 0.046, 0, 0.01), (0.5538, -0.3858, 0.0333, 0.206, -18, 0.03),
)  # fmt: skip
# Her errors times 1000 for 200, 400 and 800 views, each with 128, 256 and 512 rays: Tables 2, 8, 12 and 16.
STANTON = {
    "fbp": (6.76, 2.19, 0.76, 6.76, 2.16, 0.73, 6.76, 2.16, 0.73),
    "direct-fourier": (6.8, 2.6, 1.9, 6.5, 2.0, 0.9, 6.4, 1.8, 0.7),
    "gridding": (16.5, 6.3, 2.1, 16.5, 6.3, 2.1, 16.5, 6.3, 2.1),
    "fourmont": (10.4, 4.0, 1.8, 10.3, 3.8, 1.6, 10.3, 3.8, 1.6),
}


def measure(description, method, shape, voxel_size):
    volume = volrecon.reconstruct(volrecon.simulate(description), method=method, shape=shape, voxel_size=voxel_size)
    return volume, relative_error(volume, build_phantom(description["phantom"]).sample(*coordinates(volume)))


def disc_scans(half_cone):
    """The detector is 128 mm square at the axis. The helix has the pitch that it allows Katsevich's method."""
    radius = 64 / math.tan(math.radians(half_cone))
    sizes = {"source_to_axis": radius, "source_to_detector": 2 * radius, "pixel_size": 2}
    circle = {"beam": "cone", **sizes, "angles": {"step": 1}}
    helix = {**circle, "feed_per_turn": 160, "z_start": -120}
    circles = {"beam": "cone", "vectors": {"path": "two-circles", **sizes}}
    return [
        ("fdk", "circle", 360, circle), ("grangeat", "circle", 360, circle), ("grangeat", "two circles", 480, circles),
        ("wfbp", "helix", 541, helix), ("katsevich", "helix", 541, helix),
    ]  # fmt: skip


def cone_angles():
    (figure, axes), rows = plt.subplots(3, 5, figsize=(9, 6.6), layout="constrained"), {}
    for line, half_cone in zip(axes, (2, 8, 16), strict=True):
        for panel, (method, path, views, geometry) in zip(line, disc_scans(half_cone), strict=True):
            volume, error = measure(
                {"shape": [views, 128, 128], "geometry": geometry, "phantom": DISCS}, method, (100, 80, 80), 1
            )
            rows.setdefault(f"`{method}`, {path}", []).append(f"{error:.1%}")
            panel.imshow(volume[:, 40], cmap="gray", vmin=-0.004, vmax=0.022, origin="lower")
            panel.set(xticks=[], yticks=[], title=f"{method}\n{path}" if half_cone == 2 else "")
        line[0].set_ylabel(f"{half_cone} degrees")
    figure.savefig(DOCS / "images" / "discs.png", dpi=90)
    return table(["", "2 degrees", "8 degrees", "16 degrees"], [[name, *errors] for name, errors in rows.items()])


def stanton():
    parts = [
        {"center": [0, y, x], "half_axes": [1e3, b, a], "turn": turn, "value": value, "order": 3}
        for x, y, a, b, turn, value in HEAD
    ]
    rows = []
    for number, (views, rays) in enumerate((views, rays) for views in (200, 400, 800) for rays in (128, 256, 512)):
        geometry = {"beam": "parallel", "pixel_size": 2 / rays, "angles": {"step": 180 / views}}
        description = {"shape": [views, 1, rays], "geometry": geometry, "phantom": {"ellipsoids": parts}}
        errors = {
            method: 1000 * measure(description, method, (1, rays, rays), 2 / rays)[1]
            for method in (*STANTON, "cormack")
        }
        rows.append(
            [
                views,
                rays,
                *(f"{errors[name]:.2f} ({hers[number]})" for name, hers in STANTON.items()),
                f"{errors['cormack']:.2f}",
            ]
        )
    return table(["views", "rays", *(f"`{name}`" for name in (*STANTON, "cormack"))], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", volrecon.ReconstructionWarning)
    for name, section in (("discs", cone_angles), ("stanton", stanton)):
        print(text := section())
        replace_table("methods.md", name, text)
