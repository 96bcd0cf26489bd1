"""A scan as the checks examine it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.advice import Advice
from volrecon._checks.pose import Pose
from volrecon._checks.search import Examination
from volrecon._checks.verdict import Verdict
from volrecon._corrections.chain import Chain
from volrecon._corrections.correction import ScanFacts
from volrecon._corrections.upright import Upright
from volrecon._errors import InputError
from volrecon._geometry.fitting import fit_orbit
from volrecon._geometry.keys import build_geometry, detector_shifts, detector_turns
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import FreePath
from volrecon._options.groups import CorrectionOptions
from volrecon._scan.data import ScanData
from volrecon._scan.views import ForgivingViews

_MISALIGNMENTS = ("detector_roll", "detector_slant", "detector_tilt", "detector_shifts")
_MOST_STRAYING = 1.0  # pixels


def plain_orbit(scan: ScanData) -> Orbit | None:
    """The circle or helix that the scan's keys describe, without the detector's turns and shifts.

    None for any other path, and for one that is given view by view.
    """
    keys = {name: value for name, value in scan.keys.items() if name not in _MISALIGNMENTS}
    if "angles" not in keys or keys.get("axis_tilt"):
        return None
    orbit = build_geometry(keys, scan.shape)
    return orbit if isinstance(orbit, Orbit) and orbit.wobble is None else None


def upright_orbit(scan: ScanData) -> Orbit:
    """For a search that cannot do without the `plain_orbit`."""
    orbit = plain_orbit(scan)
    if orbit is None:
        raise InputError(
            "the axis and the detector's pose can be searched for only on a circle or an even helix about an upright "
            "axis, given by angles: not with vectors, matrices, uneven heights or axis_tilt."
        )
    return orbit


def placing_corrections(scan: ScanData, options: CorrectionOptions) -> Chain:
    """Those that can change where the rays of a view lie, or which of them count."""
    facts = ScanFacts(scan.geometry, None, lambda: (np.zeros(0), np.zeros(0)))
    return Chain.make(CorrectionOptions(preprocess=options.preprocess, crop=options.crop), facts)


def shifts_in_pixels(scan: ScanData, orbit: Orbit) -> NDArray | None:
    shifts = detector_shifts(scan.keys, scan.shape[0])
    return shifts / [orbit.row_pitch, orbit.column_pitch] if shifts.any() else None


@dataclass(frozen=True)
class Subject:
    scan: ScanData
    examination: Examination
    first_column: int = 0  # of the scan, that a crop has left

    @classmethod
    def of(cls, scan: ScanData, corrections: Chain | None = None) -> "Subject":
        """Of a scan with a `plain_orbit`, as `corrections` leave it. They may crop it but not bin it."""
        corrections = corrections or Chain()
        whole = upright_orbit(scan)
        orbit = corrections.geometry(whole)
        assert isinstance(orbit, Orbit)
        reader = ForgivingViews(replace(scan.source, corrections=corrections))
        pose = Pose.of(orbit, *detector_turns(scan.keys))
        examination = Examination(orbit, reader, pose, shifts_in_pixels(scan, orbit))
        return cls(scan, examination, round(whole.column_at(0.0) - pose.axis))

    @classmethod
    def of_path(cls, scan: ScanData, corrections: Chain) -> "Subject | None":
        """On the upright detector of the orbit that a free path follows, if there is one."""
        path = corrections.geometry(scan.geometry)
        if not isinstance(path, FreePath):
            return None
        orbit = fit_orbit(path)
        if orbit is None or _strays(path, orbit):
            return None
        upright = Upright(path, orbit)
        source = replace(scan.source, corrections=corrections, upright=upright if upright.is_needed else None)
        return cls(scan, Examination(orbit, ForgivingViews(source), Pose.of(orbit)))

    def advice(self, verdict: Verdict) -> Advice:
        return Advice(verdict, self.examination.orbit, self.scan.keys, self.first_column, self.scan.shape[2])


def _strays(path: FreePath, orbit: Orbit) -> bool:
    """Whether the source leaves the circle or the even helix by so much that opposite rays would miss each other."""
    x, y, z = path.sources.T
    heights = replace(orbit, wobble=None).heights
    row = orbit.row_pitch * orbit.row_shrink
    rim_shift = np.ptp(np.hypot(x, y)) / orbit.source_to_axis * orbit.columns / 2  # pixels
    return bool(rim_shift > _MOST_STRAYING or np.ptp(z - heights) > _MOST_STRAYING * row)
