"""Where to look for the axis of a scan that has `heights` or `axis_tilt`."""

from dataclasses import replace

import numpy as np

from volrecon._checks.symmetry import Symmetry, find_symmetry
from volrecon._geometry.circles import stacked_circles
from volrecon._geometry.keys import angles_in_degrees
from volrecon._geometry.selection import Selection
from volrecon._geometry.vectors import FreePath
from volrecon._scan.data import ScanData
from volrecon._scan.views import ForgivingViews


def middle_circle(scan: ScanData) -> ScanData | None:
    """Of stacked circles, as a scan of its own."""
    circles = stacked_circles(scan.geometry) if isinstance(scan.geometry, FreePath) else []
    if not circles:
        return None
    middle = scan.select(Selection.from_index(circles[len(circles) // 2].views, scan.shape))
    return replace(middle, part_of=None)


def symmetry_of(scan: ScanData) -> Symmetry | None:
    if "angles" not in scan.keys:
        return None
    angles = np.radians(angles_in_degrees(scan.keys, scan.shape[0]))
    is_helix = "heights" in scan.keys or bool(scan.keys.get("feed_per_turn"))
    return find_symmetry(ForgivingViews(scan.source), scan.shape, angles, is_helix)
