"""Helical reconstruction by linear interpolation to planar slices: 360LI and 180LI.

A ray of the slice at z is (1 - w) p(below) + w p(above), from its two nearest measurements along z, where w is the
share of the way from one to the other. The slices are then reconstructed by fbp.

After Crawford and King (1990), with the z filter of Taguchi and Aradate (1998) for several rows. The cone angle is
ignored, so it is approximate for a few rows and poor for many.
"""

import math

import numpy as np

from volrecon._engines.planar import HelicalSlices
from volrecon._geometry.angles import gap_warnings, usual_step
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._methods.fbp import plan_planar
from volrecon._methods.means import with_means_in_plane
from volrecon._methods.method_plan import MethodPlan, Unsuited
from volrecon._options.groups import Settings

_NOTABLE_GAP = 2.001  # rows between measurements along z
_NOTABLE_STRAY = 2  # slices by which a ray leaves its own


@with_means_in_plane
def plan_360(orbit: Orbit, request: GridRequest, settings: Settings) -> MethodPlan:
    return _plan(orbit, request, settings, use_opposites=False)


@with_means_in_plane
def plan_180(orbit: Orbit, request: GridRequest, settings: Settings) -> MethodPlan:
    return _plan(orbit, request, settings, use_opposites=True)


def _plan(orbit: Orbit, request: GridRequest, settings: Settings, use_opposites: bool) -> MethodPlan:
    slices, notes, warnings = interpolate(orbit, settings, use_opposites)
    return plan_planar(slices, request, settings, notes, warnings)


def interpolate(orbit: Orbit, settings: Settings, use_opposites: bool) -> tuple[HelicalSlices, list[str], list[str]]:
    """The planar scan, with notes and warnings."""
    slices = HelicalSlices(orbit, use_opposites, settings.slice_thickness)
    if not slices.is_complete or slices.heights[0] > slices.heights[1]:
        raise Unsuited(
            f"the helix is too short: in {math.degrees(np.ptp(orbit.angles)):.4g} degrees no slice is measured from "
            f"every direction.{' A thinner slice may do.' * bool(settings.slice_thickness)}"
        )
    warnings = gap_warnings(np.diff(np.sort(orbit.angles)).max(), usual_step(orbit.angles))
    if slices.widest_gap > _NOTABLE_GAP * slices.slice_spacing:
        warnings.append(
            f"at pitch {orbit.pitch:.3g} measurements lie up to {slices.widest_gap:.3g} mm apart along z, with rows of "
            f"{slices.slice_spacing:.3g} mm. Detail in between is interpolated, not measured."
        )
    stray = max(map(abs, orbit.v_edges)) / orbit.source_to_detector * orbit.radius_seen(orbit.short_side)
    if orbit.beam == "cone" and stray > _NOTABLE_STRAY * max(slices.slice_spacing, settings.slice_thickness):
        warnings.append(
            f"this method ignores the cone angle, and rays stray up to {stray:.3g} mm from their slice at the edge of "
            "the field. Use wfbp for a detector with this many rows."
        )
    thickness = f"averaged over {settings.slice_thickness:g} mm" if settings.slice_thickness else "as thin as voxels"
    return slices, [f"slices {thickness}"], warnings
