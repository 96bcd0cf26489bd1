"""When a cone is wide enough to call for helical-hybrid or for the cone correction."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from volrecon._engines.katsevich import TamWindow
from volrecon._geometry.fitting import upright_part
from volrecon._geometry.grid import Grid
from volrecon._geometry.orbit import Orbit

_WIDE = math.radians(4)  # half the cone; there FDK is about 7 HU too low in a ball of water
_VERY_WIDE = math.radians(8)
_WIDEST_FAN = math.radians(55)  # half of it
_MARGIN = 5  # columns that the coarse views add to a side, if there are only few


class Advice(NamedTuple):
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def half_cone(orbit: Orbit) -> float:
    return math.atan(max(map(abs, orbit.v_edges)) / orbit.source_to_detector)


def _is_wide(orbit: Orbit) -> bool:
    return half_cone(orbit) >= _WIDE


def hybrid_obstacle(orbit: Orbit) -> str:
    """Why Katsevich's low frequencies cannot be had, or nothing if they can."""
    if orbit.has_varying_feed:
        return "its feed varies"
    if orbit.fan_angle(orbit.long_side + _MARGIN * orbit.column_pitch) > _WIDEST_FAN:
        return f"its fan is wider than {2 * math.degrees(_WIDEST_FAN):.0f} degrees"
    if np.ptp(orbit.angles) < 1.5 * math.pi + 2 * orbit.fan_angle(orbit.long_side):
        return f"its {math.degrees(np.ptp(orbit.angles)):.4g} degrees are too few for an exact slice"
    window = TamWindow(orbit)
    if abs(orbit.feed) > window.largest_feed:
        return f"its pitch is {orbit.pitch:.3f}, and the detector allows at most {window.largest_pitch:g}"
    return ""


def calls_for_hybrid(orbit: Orbit) -> bool:
    """Whether helical-hybrid is the default for this multi-row helix."""
    upright = orbit if orbit.is_upright else upright_part(orbit)
    return upright is not None and _is_wide(upright) and not upright.is_half_fan and not hybrid_obstacle(upright)


def helix_advice(orbit: Orbit) -> Advice:
    """For a helix that wfbp reconstructs."""
    cone = f"the cone's half angle is {math.degrees(half_cone(orbit)):.1f} degrees"
    if calls_for_hybrid(orbit):
        return Advice(notes=[f"{cone}; helical-hybrid has less shading at the same noise"])
    if half_cone(orbit) < _VERY_WIDE or orbit.has_varying_feed or orbit.is_half_fan:
        return Advice()
    warning = (
        f"{cone}, so expect shading beside level edges. helical-hybrid would remove it, but does not suit the scan, as "
        f"{hybrid_obstacle(orbit)}. Use os-sart with --start analytic, or mend that in the next scan."
    )
    return Advice(warnings=[warning])


def circle_advice(orbit: Orbit, grid: Grid) -> list[str]:
    """For a circle that plain FDK reconstructs."""
    farthest = np.abs(grid.coordinates()[0] - orbit.z_start).max()
    angle = min(half_cone(orbit), math.atan(farthest / orbit.source_to_axis))
    if angle < _WIDE:
        return []
    return [f"at cone angles of up to {math.degrees(angle):.1f} degrees values sag; --cone-correction mends that"]
