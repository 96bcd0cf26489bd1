"""Telling a user with bare counts all the keys that they lack, and not one at a time."""

import math
from collections.abc import Mapping
from dataclasses import replace

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.geometry_file import GeometrySource, as_toml
from volrecon._formats.images import Images
from volrecon._options.groups import CorrectionOptions
from volrecon._scan.checking import check_geometry
from volrecon._scan.data import ScanData
from volrecon._scan.lazy import LazyImages
from volrecon._scan.resolution import resolve_air

_AS_COUNTS = {"values": "intensities", "air_level": "auto"}
_MOST_PIXELS = 2**25  # in a view; the error should not keep anyone waiting
_LEAST_SHADOW = 0.01  # the mean line integral; it is negative if the object is brighter than the air


def make_or_advise(own: Contents, geometry: GeometrySource, fields: Mapping[str, Images]) -> ScanData:
    """`ScanData.make`. If that lacks only the meaning of the pixels, its error also gives the keys that fit them."""
    try:
        return ScanData.make(own, geometry, fields)
    except InputError as problem:
        keys = _keys_that_fit(own, geometry, fields)
        if not keys:
            raise
        listed = ", ".join(f"{name} = {as_toml(value)}" for name, value in keys.items())
        raise InputError(f"{problem} The views look like intensities, and fit with these keys: {listed}") from None


def _keys_that_fit(own: Contents, geometry: GeometrySource, fields: Mapping[str, Images]) -> dict[str, object]:
    if isinstance(own.images, LazyImages) and not own.images.is_cheap_to_sample:
        return {}
    if math.prod(own.images.shape[1:]) > _MOST_PIXELS:
        return {}
    try:
        scan = ScanData.make(replace(own, keys={**own.keys, **_AS_COUNTS}), geometry, fields)
        checked = check_geometry(scan, CorrectionOptions())
        has_air = not resolve_air(checked.scan).found_warnings
    except InputError:
        return {}
    if not (has_air and checked.examination and checked.examination.is_possible):
        return {}
    if checked.examination.evidence.sample.all_means.mean() < _LEAST_SHADOW:
        return {}
    mended = {name for finding in checked.report.findings for name in finding.keys}
    found = {name: value for name, value in checked.scan.keys.items() if name in mended and name not in scan.keys}
    return {**_AS_COUNTS, **found}
