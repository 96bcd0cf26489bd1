"""The weighted mean over the half turns of a rebinned helix, on one plane across the rays of one direction.

A cell holds that mean for one column and a slab of slices. The columns of opposite half turns need not coincide, so
it keeps the share of the even ones apart from that of the odd ones.
"""

from typing import NamedTuple

import numpy as np

from volrecon._kernels.isa import WIDEST
from volrecon._kernels.jit import inline
from volrecon._kernels.sampling import FLAT, Detector, angle_of, clamp, fits_window, in_window
from volrecon._kernels.vector import (
    Floats,
    Pointer,
    advance,
    fma,
    fraction,
    gather_pairs,
    greatest,
    load,
    maximum,
    minimum,
    prefetch,
    sqrt,
    store,
    whole,
    width,
)

SLAB = 128
CELL = 2 * SLAB
_LAST_RESORT = 1e-4  # the weight of a repeated edge row: it counts only where no measured row does
# The work arrays. Sums are those of the even half turns, of the odd ones and of the weights, and start as zeros.
_SLOPE, _INTERCEPT, _SUMS, _SUM = 0, WIDEST, 2 * WIDEST, WIDEST**2
_OFFSET, _WINDOW = 0, WIDEST
WORK_FLOATS, WORK_INTS = _SUMS + 3 * _SUM, 2 * WIDEST


class Taper(NamedTuple):
    """A row's weight is min(1, top - q^2)^2, where q = scale * (row - middle), and zero beyond the detector."""

    middle: np.float32
    scale: np.float32
    top: np.float32
    overhang: np.float32  # repeated edge rows are a last resort while top - q^2 is above minus this


class Helix(NamedTuple):
    """Odd half turns are mirrored, so that the columns of all run the same way."""

    radius: np.float32  # of the source's path
    rise: np.float32  # slices a radian
    plane_spacing: np.float32
    odd_shift: np.float32  # columns by which a ray lands further on in an odd half turn
    first_turn: int  # the number of the first half turn that was read
    taper: Taper


@inline
def _row_weight(row: Floats, taper: Taper) -> Floats:
    q = fma(row, taper.scale, -taper.middle * taper.scale)
    inside = fma(q, -0.0 - q, taper.top)
    weight = clamp(inside, 0.0, 1.0)
    return maximum(minimum(inside + taper.overhang, _LAST_RESORT), weight * weight)


@inline
def _rays(across: Floats, along: float, detector: Detector, helix: Helix) -> tuple[Floats, Floats, float, float]:
    """Rows for a slice; then, in slices above the view, the rays' sources and the lowest and highest point seen."""
    radius, taper = helix.radius, helix.taper
    to_middle = sqrt(fma(across, -0.0 - across, radius * radius))
    distance = (to_middle + along) * to_middle * (1 / radius) if detector.shape == FLAT else to_middle + along
    drift, run = angle_of(across, to_middle, radius) * helix.rise, distance * (1 / detector.row_scale)
    reach, shift = np.sqrt(taper.top + taper.overhang) / taper.scale, taper.middle - detector.central_row
    lowest, highest = -greatest(fma(run, reach - shift, -0.0 - drift)), greatest(fma(run, reach + shift, drift))
    return 1.0 / run, drift, lowest - 0.01, highest + 0.01


@inline
def _add_half_turn(
    zs: Floats, count: int, view: Pointer, shape: tuple, is_windowed: bool, taper: Taper, parity: int, work: tuple
) -> None:
    (floats, ints), (_, _, columns, rows) = work, shape
    for cell in range(count):
        row, source = fma(zs, floats[_SLOPE + cell], floats[_INTERCEPT + cell]), advance(view, ints[_OFFSET + cell])
        if is_windowed:
            # A row beyond the window picks some finite value, and its weight is zero.
            first = ints[_WINDOW + cell]
            value = in_window(load(zs, source, first), load(zs, source, first + width(zs)), row, first)
            for ahead in (0, 3 * width(zs) // 2):  # the next direction will want nearly the same
                prefetch(source, columns * rows + first + ahead)
        else:
            held = clamp(row, 0.0, rows - 1.001)
            here, above = gather_pairs(source, whole(held))
            value = fma(fraction(held), above - here, here)
        weight, sums = _row_weight(row, taper), advance(floats, _SUMS + cell * WIDEST)
        store(sums, parity * _SUM, fma(weight, value, load(zs, sums, parity * _SUM)))
        store(sums, 2 * _SUM, weight + load(zs, sums, 2 * _SUM))


@inline
def fill_cells(
    lanes: Floats, cells: Pointer, first: int, count: int, along: float, bottom: float, slices: int, views: Pointer,
    shape: tuple, heights: Pointer, detector: Detector, helix: Helix, work: tuple,
) -> None:  # fmt: skip
    """Up to a vector of cells from column `first` on, `along` mm beyond the axis, with the slices from `bottom` on.

    `views` and `heights` point to the direction's first half turn. What no half turn sees becomes NaN.
    """
    (half_turns, directions, columns, rows), step, (floats, ints) = shape, width(lanes), work
    column, pitch = minimum(lanes, count - 1) + first, 1 / detector.column_scale
    even = _rays((column - detector.central_column) * pitch, along, detector, helix)
    odd = _rays((detector.central_column + helix.odd_shift - column) * pitch, -along, detector, helix)
    is_windowed = fits_window(lanes, greatest(maximum(even[0], odd[0])))
    store(ints, _OFFSET, whole(clamp(column - detector.first_column, 0, columns - 1)) * rows)
    for z in range(0, slices, step):
        low = bottom + np.float32(z)
        for turn in range(half_turns):
            parity = (helix.first_turn + turn) % 2
            slope, drift, lowest, highest = odd if parity else even
            if heights[turn] + lowest < low + (step - 1) and heights[turn] + highest > low:
                intercept = fma(slope, -heights[turn] - drift, detector.central_row)
                store(floats, _SLOPE, slope)
                store(floats, _INTERCEPT, intercept)
                store(ints, _WINDOW, whole(clamp(fma(slope, low, intercept), 0.0, rows - 2 * step)))
                view = advance(views, turn * directions * columns * rows)
                _add_half_turn(lanes + low, count, view, shape, is_windowed, helix.taper, parity, work)
        for cell in range(count):
            sums = advance(floats, _SUMS + cell * WIDEST)
            scale = 1.0 / load(lanes, sums, 2 * _SUM)
            for parity in range(2):
                store(cells, cell * CELL + parity * SLAB + z, load(lanes, sums, parity * _SUM) * scale)
            for part in range(3):
                store(sums, part * _SUM, lanes * 0.0)
