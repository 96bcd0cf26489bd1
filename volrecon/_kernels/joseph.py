"""Joseph's projector and its exact transpose.

A ray is sampled once in each plane of voxels across its main direction, linearly within the plane. Coordinates are
voxel indices of a block [y, x, z] that has BORDER zeros on every side, and Z_BORDER along z.
"""

import math

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.sampling import BATCH, clamp, fits_window, sample_anywhere, sample_window
from volrecon._kernels.vector import (
    PORTABLE_LANES,
    advance,
    fma,
    fraction,
    from_tuple,
    load,
    maximum,
    minimum,
    pick,
    pointer,
    splat,
    store,
    whole,
)

BORDER, Z_BORDER, ROW_BORDER = 2, 16, 48
_ZERO = np.float32(0)


@inline
def _crossing(start: float, drift: float, cells: int, first: int, end: int) -> tuple[int, int]:
    """Of the planes from `first` to `end`, those where start + drift * plane lies within `cells` and their border."""
    low, high = 0.5 - start, cells - 1.5 - start
    if abs(drift) < 1e-9:
        return first, end if low < 0 < high else first
    low, high = min(low / drift, high / drift), max(low / drift, high / drift)
    return int(max(first, min(low + 1, end))), int(min(end, max(high + 1, first)))


@kernel
def sweep_fans(block: NDArray, fans: NDArray, sizes: NDArray, views: NDArray, is_transposed: bool, column: NDArray,
               weights_array: NDArray, numbers: tuple) -> None:  # fmt: skip
    """Add the block's projection to `views` [view, column, row], or its transpose to the block, for upright detectors.

    The rays of a detector column lie in one vertical plane: row r is (y, x, z) = (y0, x0, z0 + r z1) + t (dy, dx,
    dz0 + r dz1). `fans` [view, column] holds those eight numbers in that order, and `sizes` the voxel's.
    """
    lanes, step = from_tuple(numbers), len(numbers)
    (height, length, depth), rows = block.shape, views.shape[2]
    weights, line = pointer(weights_array), advance(pointer(column), ROW_BORDER)
    for view in range(views.shape[0]):
        for number in range(views.shape[1]):
            fan = advance(pointer(fans), (view * views.shape[1] + number) * 8)
            main, other, pace, drift = fan[0], fan[1], fan[4], fan[5]
            planes, plane_stride, cells, cell_stride = height, length * depth, length, depth
            if abs(pace) < abs(drift):
                main, other, pace, drift = other, main, drift, pace
                planes, plane_stride, cells, cell_stride = cells, cell_stride, planes, plane_stride
            start = other - main * drift / pace
            first, end = _crossing(start, drift / pace, cells, BORDER, planes - BORDER)
            if first >= end:
                continue
            level = np.float32(((fan[4] * sizes[0]) ** 2 + (fan[5] * sizes[1]) ** 2) / pace**2)
            rise, rise_step = np.float32(fan[6] * sizes[2] / pace), np.float32(fan[7] * sizes[2] / pace)
            measured = advance(pointer(views), (view * views.shape[1] + number) * rows)
            for row in range(rows):
                climb = rise + np.float32(row) * rise_step
                line[row] = measured[row] * np.sqrt(level + climb * climb) if is_transposed else np.float32(0)
            ratio, base0, slope0 = drift / pace, fan[2] - main / pace * fan[6], fan[3] - main / pace * fan[7]
            base_step, slope_step = fan[6] / pace, fan[7] / pace
            # In a parallel or fan beam each row may be one slice, and then nothing is interpolated along z.
            shift = int(fan[2] + 0.5)
            is_stack = fan[6] == 0 and fan[7] == 0 and abs(fan[3] - 1) < 1e-9 and abs(fan[2] - shift) < 1e-6
            for row in range(
                max(0, Z_BORDER - shift) // step * step, min(rows, depth - Z_BORDER - shift) * is_stack, step
            ):
                total = load(lanes, line, row)
                for plane in range(first, end):
                    place = start + plane * ratio
                    voxels = advance(pointer(block), plane * plane_stride + int(place) * cell_stride + shift + row)
                    right, near, far = (
                        np.float32(place - int(place)),
                        load(lanes, voxels, 0),
                        load(lanes, voxels, cell_stride),
                    )
                    if is_transposed:
                        store(voxels, 0, fma(total, np.float32(1) - right, near))
                        store(voxels, cell_stride, fma(total, right, far))
                    else:
                        total = total + fma(far - near, right, near)
                store(line, row, total)
            for plane in range(first, first if is_stack else end):
                place = start + plane * ratio
                slope, base = np.float32(slope0 + plane * slope_step), np.float32(base0 + plane * base_step)
                if not slope > 1e-6:  # behind the source
                    continue
                voxels = advance(pointer(block), plane * plane_stride + int(place) * cell_stride)
                right, run = np.float32(place - int(place)), np.float32(1) / slope
                left, limit = np.float32(1) - right, np.float32(rows)
                low = int(max(_ZERO, min((np.float32(Z_BORDER - 1) - base) * run, limit)))
                high = int(max(_ZERO, min((np.float32(depth - Z_BORDER) - base) * run + np.float32(1), limit)))
                if low >= high:
                    continue
                if not is_transposed:
                    weights[0], weights[BATCH] = left, right
                    row, is_windowed = low // step * step, fits_window(lanes, slope)
                    ramp, lowest, climb = (
                        lanes + row,
                        base + slope * np.float32(row) - np.float32(0.01),
                        slope * np.float32(step),
                    )
                    while row < high:
                        zs = clamp(fma(ramp, slope, base), 0.0, depth - 1.5)
                        if is_windowed:
                            value = sample_window(
                                zs, min(max(int(lowest), 0), depth - 2 * step), voxels, cell_stride, weights, 2
                            )
                        else:
                            value = sample_anywhere(zs, voxels, cell_stride, weights, 2)
                        store(line, row, value + load(lanes, line, row))
                        row, ramp, lowest = row + step, ramp + step, lowest + climb
                elif step != PORTABLE_LANES and (step + 1) * run < 2 * step - 2 and high - low > 4:
                    # Each voxel gathers the rows that lie within one voxel of it.
                    z, taps = max(Z_BORDER, int(base + slope * np.float32(low)) // step * step), int(run + run) + 1
                    top, offset = (
                        min(depth - Z_BORDER, int(base + slope * np.float32(high - 1)) + 2),
                        np.float32(ROW_BORDER + 1) - (base + np.float32(1)) * run,
                    )
                    zs = lanes + z
                    while z < top:
                        rows_from, window = fma(zs, run, offset), int(np.float32(z) * run + offset - np.float32(0.01))
                        before, after = (
                            load(lanes, pointer(column), window),
                            load(lanes, pointer(column), window + step),
                        )
                        index, total = whole(rows_from) - window, splat(lanes, 0.0)
                        above = fma(fraction(rows_from), -slope, slope)  # the first row's height over the voxel below
                        for _ in range(taps):
                            total = fma(maximum(minimum(above, 2.0 - above), 0.0), pick(before, after, index), total)
                            index, above = index + 1, above + slope
                        store(voxels, z, fma(total, left, load(lanes, voxels, z)))
                        store(voxels, cell_stride + z, fma(total, right, load(lanes, voxels, cell_stride + z)))
                        z, zs = z + step, zs + step
                else:
                    for row in range(low, high):
                        z_place = min(max(float(base) + float(slope) * row, 0.0), depth - 1.5)
                        z, upper = int(z_place), line[row] * np.float32(z_place - int(z_place))
                        voxels[z] += (line[row] - upper) * left
                        voxels[z + 1] += upper * left
                        voxels[cell_stride + z] += (line[row] - upper) * right
                        voxels[cell_stride + z + 1] += upper * right
            for row in range(0 if is_transposed else rows):
                climb = rise + np.float32(row) * rise_step
                measured[row] += line[row] * np.sqrt(level + climb * climb)


@kernel
def sweep_rays(
    block: NDArray, points: NDArray, directions: NDArray, sizes: NDArray, sums: NDArray, is_transposed: bool
) -> None:
    """The same for any rays, each a point and a direction in (y, x, z)."""
    voxels, strides, borders = (
        pointer(block),
        (block.shape[1] * block.shape[2], block.shape[2], 1),
        (BORDER, BORDER, Z_BORDER),
    )
    for ray in range(len(sums)):
        main = 0
        for axis in (1, 2):
            main = axis if abs(directions[ray, axis]) > abs(directions[ray, main]) else main
        one, two, pace = (main + 1) % 3, (main + 2) % 3, directions[ray, main]
        drift1, drift2 = directions[ray, one] / pace, directions[ray, two] / pace
        start1, start2 = points[ray, one] - points[ray, main] * drift1, points[ray, two] - points[ray, main] * drift2
        first, end = _crossing(start1, drift1, block.shape[one], borders[main], block.shape[main] - borders[main])
        first, end = _crossing(start2, drift2, block.shape[two], first, end)
        stretch = math.sqrt(sizes[main] ** 2 + (drift1 * sizes[one]) ** 2 + (drift2 * sizes[two]) ** 2)
        total, value, step1, step2 = 0.0, sums[ray] * stretch, strides[one], strides[two]
        for plane in range(first, end):
            place1, place2 = start1 + plane * drift1, start2 + plane * drift2
            a, b = place1 - int(place1), place2 - int(place2)
            at = advance(voxels, plane * strides[main] + int(place1) * step1 + int(place2) * step2)
            if is_transposed:
                at[0] += value * (1 - a) * (1 - b)
                at[step1] += value * a * (1 - b)
                at[step2] += value * (1 - a) * b
                at[step1 + step2] += value * a * b
            else:
                total += (at[0] * (1 - a) + at[step1] * a) * (1 - b) + (at[step2] * (1 - a) + at[step1 + step2] * a) * b
        if not is_transposed:
            sums[ray] += total * stretch
