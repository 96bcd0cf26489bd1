"""From the lines on the detectors to the planes of 3D Radon space."""

import math

from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.resampling import cubic_weights


@inline
def _along(normals: NDArray, n: int, poses: NDArray, view: int, part: int) -> float:
    x, y, z = poses[view, part, 0], poses[view, part, 1], poses[view, part, 2]
    return normals[n, 0] * x + normals[n, 1] * y + normals[n, 2] * z


@inline
def _line(normals: NDArray, n: int, poses: NDArray, view: int) -> tuple[float, float, float]:
    """Where the plane through a source with normal `n` cuts the detector: its angle, its offset and its gain."""
    across, up = _along(normals, n, poses, view, 2), _along(normals, n, poses, view, 3)
    gain = 1 / max(across * across + up * up, 1e-30)
    return math.atan2(up, across), -_along(normals, n, poses, view, 1) * math.sqrt(gain), gain


@inline
def _between(lines: NDArray, view: int, slot: int, cell: int, taps: tuple[float, ...]) -> float:
    before = taps[0] * lines[view, slot, cell - 1] + taps[1] * lines[view, slot, cell]
    return before + taps[2] * lines[view, slot, cell + 1] + taps[3] * lines[view, slot, cell + 2]


@kernel
def add_crossings(
    lines: NDArray, slots: NDArray, poses: NDArray, trust: NDArray, links: NDArray, normals: NDArray, step: float,
    sums: NDArray, weights: NDArray,
) -> None:  # fmt: skip
    """Add to `sums` and `weights` [normal, plane] each place where a link between two views crosses a plane.

    `lines` is [view, slot, offset], where slots[k] holds the kth of the angles that divide half a turn. `poses` is
    each view's source, its ray to the detector's middle, and its column and row steps. Planes are `step` apart.
    """
    angle_count, offset_count, plane_count = len(slots), lines.shape[2], sums.shape[1]
    for n in range(len(normals)):
        known, angle, offset, gain = -1, 0.0, 0.0, 0.0
        for link in range(len(links)):
            one, two = links[link, 0], links[link, 1]
            start = _along(normals, n, poses, one, 0) / step + (plane_count - 1) / 2
            end = _along(normals, n, poses, two, 0) / step + (plane_count - 1) / 2
            first, stop = max(0, math.ceil(min(start, end))), min(plane_count, math.ceil(max(start, end)))
            if first >= stop:
                continue
            angle0, offset0, gain0 = (angle, offset, gain) if known == one else _line(normals, n, poses, one)
            known, (angle, offset, gain) = two, _line(normals, n, poses, two)
            turn = angle - angle0 - 2 * math.pi * math.floor((angle - angle0) / (2 * math.pi) + 0.5)
            apart = 0.0
            for axis in range(3):
                apart += (poses[two, 0, axis] - poses[one, 0, axis]) ** 2
            # A crossing fades out as the path turns tangent, so that no plane's mean jumps.
            steepness, pace = ((end - start) * step) ** 2 / apart + 1e-6, 1 / (end - start)
            for plane in range(first, stop):
                t = (plane - start) * pace
                weight = steepness * (trust[one] + t * (trust[two] - trust[one]))
                weights[n, plane] += weight
                place = offset0 + t * (offset - offset0) + (offset_count - 1) / 2
                if not 1 < place < offset_count - 2:
                    continue
                position = (angle0 + t * turn + 2 * math.pi) * (angle_count / math.pi)
                value, lower, taps = 0.0, int(position), cubic_weights(place - int(place))
                for k in range(lower, lower + 2):
                    share, cell, own = 1 - abs(position - k), int(place), taps
                    while k >= angle_count:  # half a turn on is the same line, run backwards
                        k, share, cell = k - angle_count, -share, offset_count - 2 - cell
                        own = own[3], own[2], own[1], own[0]
                    near, far = _between(lines, one, slots[k], cell, own), _between(lines, two, slots[k], cell, own)
                    value += share * (near + t * (far - near))
                sums[n, plane] += weight * value * (gain0 + t * (gain - gain0))
