"""Faults in the values: saturation, starvation, and air that is not zero."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.report import Finding
from volrecon._checks.sample import binned

_FULL_SCALES = [2**bits - 2**shift for bits in (8, 10, 12, 14, 15, 16) for shift in (0, 2, 4) if shift <= bits - 12]
_FULL_SCALES += [255, 1023]
_SATURATED = 0.01  # of the pixels
_STARVED = 5e-4
_COUNTS = 50  # a beam above this is in counts
_CLIPPED_INTEGRAL = 5.0
_LEAST_AIR = 0.02  # a line integral of air that is worth a warning,
_LEAST_AIR_SHARE = 0.04  # if it is also this share of the object's
_STRIPS = 32  # into which a view's columns are cut


def _about_values(keys: tuple[str, ...], text: str) -> list[Finding]:
    return [Finding("values", keys, True, text)]


def _solid(marks: NDArray) -> NDArray:
    """Those of [view, row, column] that have marked neighbours, unlike a faulty pixel or column."""
    inner = marks[..., 1:-1] & marks[..., :-2] & marks[..., 2:]
    return inner[:, 1:] & inner[:, :-1] if marks.shape[1] > 1 else inner


def saturation(intensities: NDArray) -> list[Finding]:
    """Many pixels at one highest value, which is a converter's last or cuts off noise."""
    top = float(intensities.max(initial=0, where=np.isfinite(intensities)))
    is_top = intensities == top
    share = float(is_top.mean())
    if top <= 0 or share < _SATURATED or not _solid(is_top).any():
        return []
    if top not in _FULL_SCALES and not _is_noisy_below(intensities, top):
        return []
    return _about_values(
        (),
        f"{share:.0%} of the pixels are saturated at {top:g}, so the object's thin parts are lost and all values come "
        "out too low. Scan again with a shorter exposure or a lower current; no setting brings them back.",
    )


def _is_noisy_below(intensities: NDArray, top: float) -> bool:
    """Exact data also have one value for air, but they do not flicker on their way to it."""
    bends = np.diff(intensities, 2)
    is_near = (intensities > 0.7 * top) & (intensities < top)
    is_inside = is_near[..., :-3] & is_near[..., 1:-2] & is_near[..., 2:-1] & is_near[..., 3:]
    flickers = (bends[..., 1:] * bends[..., :-1] < -4 * (top / 65535) ** 2 - 4 * (top > _COUNTS))[is_inside]
    return len(flickers) > 100 and bool(flickers.mean() > 0.5)


def starvation(signal: NDArray, beam: NDArray) -> list[Finding]:
    """From intensities and the open beam, both above the dark level. Shadows at the sides are not the object's."""
    usual = float(np.median(beam))
    is_lit = beam > 0.1 * usual
    return _starved((signal <= (1 if usual > _COUNTS else 0)) & is_lit)


def clipped_integrals(integrals: NDArray) -> list[Finding]:
    """Where no photon came, line integrals are infinite or were set to one high value."""
    top = float(integrals.max(initial=0, where=np.isfinite(integrals)))
    is_top = (integrals == top) & (_CLIPPED_INTEGRAL < top < 100)
    is_capped = is_top.any(axis=(1, 2)).mean() > 0.5 and _solid(is_top).any()
    return _starved(np.isposinf(integrals) | (is_top & is_capped))


def _starved(is_dark: NDArray) -> list[Finding]:
    has_light_before = np.logical_or.accumulate(~is_dark, axis=2)
    has_light_after = np.logical_or.accumulate(~is_dark[..., ::-1], axis=2)[..., ::-1]
    is_shadow = is_dark & has_light_before & has_light_after
    is_shadow &= is_dark.mean(axis=(1, 2), keepdims=True) < 0.45  # or the shutter was closed
    if is_shadow.shape[2] < 3 or _solid(is_shadow).mean() < _STARVED:
        return []
    return _about_values(
        (),
        f"no photons reach {is_shadow.mean():.1%} of the pixels, behind the densest parts (photon starvation). Expect "
        "streaks, and values that are too low there. "
        "--metal reduces the streaks; a higher voltage or a longer exposure avoids them.",
    )


@dataclass(frozen=True)
class Sides:
    """What the sides of the views show."""

    air: float | None  # the line integral of air; None if something else spoils the sides
    findings: list[Finding]


def sides(integrals: NDArray, has_flats: bool, is_intensity: bool) -> Sides:
    """From line integrals [view, row, column]."""
    views, rows, columns = integrals.shape
    if columns < _STRIPS or views < 2:
        return Sides(0.0, [])
    strips = binned(integrals, max(1, rows // 8), columns // _STRIPS)
    level = _air_level(strips)
    peak = float(np.percentile(strips.max(axis=(1, 2)), 90)) - level
    notable = max(_LEAST_AIR, _LEAST_AIR_SHARE * peak)
    if border := _border(integrals, level, max(notable, 0.1 * peak)):
        return Sides(None, border)
    if abs(level) <= notable or not abs(level) < 20:
        return Sides(0.0, [])
    if not is_intensity:
        cause = "the beam was normalised to a wrong level"
        remedy = 'Subtract that level, or check that `values` should not be "intensities".'
    else:
        source = "the flat field" if has_flats else "air_level"
        cause = f"{source} is {abs(np.expm1(level)):.0%} too {'bright' if level > 0 else 'dim'} for these views"
        remedy = 'Set air_level = "auto", which takes each view\'s level from the air beside the object.'
    text = f"air has a line integral of {level:.3g}, not 0: {cause}. Expect an offset and a false rim. {remedy}"
    return Sides(level, _about_values(("air_level",), text))


def _air_level(strips: NDArray) -> float:
    """Air is level over some strips at a side, and the same in all views. 0 if no side is like that."""
    usual = np.median(strips, axis=0)
    lowest = float(np.percentile(usual, 3))
    contrast = float(np.percentile(strips.max(axis=(1, 2)), 90)) - lowest
    noise = float(np.median(np.abs(np.diff(strips, axis=0)[..., [0, -1]])))
    levels = []
    for side in (usual[:, :2], usual[:, -2:]):
        is_level = np.abs(side[:, 1] - side[:, 0]) < 0.004 * contrast + 0.5 * noise
        levels += side[is_level & (side[:, 0] < lowest + 0.05 * contrast + noise), 0].tolist()
    if len(levels) >= max(1, len(usual) // 4) and contrast > 8 * noise:
        return float(np.median(levels))
    # Nothing attenuates less than air, so what is below 0 needs no such proof.
    return min(0.0, lowest + 2 * noise)


def _border(integrals: NDArray, air: float, notable: float) -> list[Finding]:
    """Columns at a side that are always dark, with air between them and the object."""
    columns = integrals.shape[2]
    profiles = integrals.mean(axis=1) - air
    least, most = np.percentile(profiles, [10, 90], axis=0)
    for name, order in (("first", np.s_[:]), ("last", np.s_[::-1])):
        is_air = most[order][: columns // 6] < notable / 4
        if least[order][0] > notable and is_air.any():
            return _about_values(
                (),
                f"the {name} {int(is_air.argmax() + 1) / columns:.0%} of the columns are dark in every view, with air "
                "next to them: a collimator's shadow or dead pixels, not the object. Leave them out with --crop.",
            )
    return []
