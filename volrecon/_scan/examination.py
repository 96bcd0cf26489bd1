"""A scan as the checks examine it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.advice import Advice
from volrecon._checks.pose import Pose
from volrecon._checks.search import Examination
from volrecon._checks.verdict import Verdict
from volrecon._corrections.chain import Chain
from volrecon._corrections.upright import Upright
from volrecon._errors import InputError
from volrecon._geometry.fitting import fit_orbit
from volrecon._geometry.keys import build_geometry, detector_shifts, detector_turns
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import FreePath
from volrecon._scan.data import ScanData
from volrecon._scan.views import ForgivingViews

_MISALIGNMENTS = ("detector_roll", "detector_slant", "detector_tilt", "detector_shifts")


def upright_orbit(scan: ScanData) -> Orbit:
    """The scan's, without the detector's turns and shifts."""
    if "vectors" in scan.keys:
        raise InputError("the axis of a scan that is given by vectors cannot be searched for: they say where it is.")
    orbit = build_geometry({name: value for name, value in scan.keys.items() if name not in _MISALIGNMENTS}, scan.shape)
    assert isinstance(orbit, Orbit)
    return orbit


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
        """Of a scan that is not given by vectors, as `corrections` leave it. They may crop it but not bin it."""
        corrections = corrections or Chain()
        whole = upright_orbit(scan)
        orbit = corrections.geometry(whole)
        assert isinstance(orbit, Orbit)
        reader = ForgivingViews(replace(scan.source, corrections=corrections))
        pose = Pose.of(orbit, *detector_turns(scan.keys))
        examination = Examination(orbit, reader, pose, shifts_in_pixels(scan, orbit))
        return cls(scan, examination, round(whole.column_at(0.0) - pose.axis))

    @classmethod
    def of_vectors(cls, scan: ScanData, corrections: Chain) -> "Subject | None":
        """On the upright detector of the orbit that the vectors follow, if there is one."""
        path = corrections.geometry(scan.geometry)
        assert isinstance(path, FreePath)
        orbit = fit_orbit(path)
        if orbit is None or (orbit.wobble is not None and np.ptp(orbit.wobble, axis=0).max() > orbit.pixel_at_axis):
            return None
        upright = Upright(path, orbit)
        source = replace(scan.source, corrections=corrections, upright=upright if upright.is_needed else None)
        return cls(scan, Examination(orbit, ForgivingViews(source), Pose.of(orbit)))

    def advice(self, verdict: Verdict) -> Advice:
        return Advice(verdict, self.examination.orbit, self.scan.keys, self.first_column, self.scan.shape[2])
