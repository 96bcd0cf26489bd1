"""Convolution of sixteen rows at a time, one to a lane, by a fast Fourier transform.

A library's transform works along one row, and would need a transposition afterwards; this one ends in the order that
back-projection reads. Lanes never mix, so a row's bits do not depend on its neighbours.

A row of 2n samples is the complex polynomial of degree below n whose real and imaginary parts are its halves. Products
modulo x^n - i then convolve the rows, with a change of sign where they wrap. x^n - r splits into x^(n/2) - sqrt(r) and
x^(n/2) + sqrt(r), again and again, until the remainders are short enough to multiply term by term.
"""

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.isa import WIDEST, lane_numbers
from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.layout import aligned_zeros, staggered_rows
from volrecon._kernels.vector import (
    Floats,
    Pointer,
    advance,
    fma,
    from_tuple,
    load,
    pointer,
    store,
    transpose_tile,
    width,
)

_LONGEST_LEAF = 7
Complex = tuple[Floats, Floats]


class Convolution:
    """result[j] is the sum over k of row[k] * taps[j - k + samples - 1], for rows of `samples` samples."""

    def __init__(self, taps: NDArray, samples: int) -> None:
        self._samples, self._results, self._levels = samples, len(taps) - samples + 1, 2
        while len(taps) > 2 * _LONGEST_LEAF * 4**self._levels:
            self._levels += 1
        leaf = -(-len(taps) // (2 * 4**self._levels))
        wrapped = np.zeros(2 * leaf * 4**self._levels)
        wrapped[: self._results], wrapped[len(wrapped) - samples + 1 :] = taps[samples - 1 :], -taps[: samples - 1]
        remainders, roots, factors = (np.array([1, 1j]) @ wrapped.reshape(2, -1))[None], np.array([1j]), []
        for _ in range(self._levels):
            fourth_roots = np.sqrt(np.sqrt(roots))
            factors.append(np.stack([fourth_roots**2, fourth_roots], axis=1))
            roots = fourth_roots[:, None] * np.array([1, -1, 1j, -1j])
            remainders = roots[..., None] ** np.arange(4) @ remainders.reshape(len(roots), 4, -1)
            remainders, roots = remainders.reshape(roots.size, -1), roots.reshape(-1)
        self._factors = np.concatenate(factors).astype(np.complex64).view(np.float32)
        by_lag = np.concatenate([roots[:, None] * remainders[:, 1:], remainders], axis=1) / len(roots)
        self._leaves = by_lag.astype(np.complex64).view(np.float32)

    def apply(
        self, images: NDArray, view_weights: NDArray, pixel_weights: NDArray, fades: NDArray, results: NDArray
    ) -> None:
        """Convolve `images` [view, row, column] times both weights into `results` [view, column, row].

        Each row is first lengthened by its end values times `fades` [1 or all the rows, end, distance].
        """
        count, rows, columns = images.shape
        shapes = (count, rows, columns), (count, columns), (rows, columns), (len(fades), 2, fades.shape[2])
        if columns + 2 * fades.shape[2] != self._samples or results.shape != (count, self._results, rows):
            raise ValueError(f"{images.shape} and {results.shape} do not fit a convolution of {self._samples} samples")
        inputs = [
            np.require(array if array.shape == shape else np.broadcast_to(array, shape), np.float32, ["C", "W"])
            for array, shape in zip((images, view_weights, pixel_weights, fades), shapes, strict=True)
        ]
        length = len(self._leaves) * (self._leaves.shape[1] // 2 + 1)
        staged = staggered_rows(WIDEST, self._samples)
        work = aligned_zeros((length + 2 * _LONGEST_LEAF, WIDEST))
        _convolve(*inputs, self._factors, self._leaves, self._levels, staged, work, results, lane_numbers())


@inline
def _fetch(lanes: Floats, values: Pointer, at: int, half: int) -> Complex:
    return load(lanes, values, at), load(lanes, values, at + half)


@inline
def _put(values: Pointer, at: int, half: int, value: Complex) -> None:
    store(values, at, value[0])
    store(values, at + half, value[1])


@inline
def _add_product(a: Complex, b: Complex, real: float, imaginary: float) -> Complex:
    return fma(b[0], real, fma(b[1], -imaginary, a[0])), fma(b[1], real, fma(b[0], imaginary, a[1]))


@inline
def _split(a: Complex, b: Complex, real: float, imaginary: float) -> tuple[Complex, Complex]:
    """a + r b and a - r b."""
    total = _add_product(a, b, real, imaginary)
    return total, (fma(a[0], 2.0, -0.0 - total[0]), fma(a[1], 2.0, -0.0 - total[1]))


@inline
def _join(a: Complex, b: Complex, real: float, imaginary: float) -> tuple[Complex, Complex]:
    """Twice what `_split` was given."""
    x, y = a[0] - b[0], a[1] - b[1]
    return (a[0] + b[0], a[1] + b[1]), (fma(x, real, y * imaginary), fma(y, real, x * -imaginary))


@inline
def _four_ways(lanes: Floats, values: Pointer, quarter: int, half: int, factors: Pointer, is_forward: bool) -> None:
    """Two splits of the polynomial at `values`, or their inverse."""
    r, ri, s, si = factors[0], factors[1], factors[2], factors[3]
    for at in range(0, quarter, width(lanes)):
        a, b = _fetch(lanes, values, at, half), _fetch(lanes, values, at + quarter, half)
        c, d = _fetch(lanes, values, at + 2 * quarter, half), _fetch(lanes, values, at + 3 * quarter, half)
        if is_forward:
            (a, c), (b, d) = _split(a, c, r, ri), _split(b, d, r, ri)
            (a, b), (c, d) = _split(a, b, s, si), _split(c, d, -si, s)
        else:
            (a, b), (c, d) = _join(a, b, s, si), _join(c, d, -si, s)
            (a, c), (b, d) = _join(a, c, r, ri), _join(b, d, r, ri)
        _put(values, at, half, a)
        _put(values, at + quarter, half, b)
        _put(values, at + 2 * quarter, half, c)
        _put(values, at + 3 * quarter, half, d)


@inline
def _multiply(lanes: Floats, values: Pointer, leaf: int, half: int, by_lag: Pointer, spare: Pointer) -> None:
    size, zero = leaf * WIDEST, lanes * 0.0
    for at in range(0, size, width(lanes)):
        _put(spare, at, size, _fetch(lanes, values, at, half))
    for at in range(0, size, width(lanes)):
        total = zero, zero
        for term in range(leaf):
            lag = 2 * (at // WIDEST - term + leaf - 1)
            total = _add_product(
                total, _fetch(lanes, spare, term * WIDEST + at % WIDEST, size), by_lag[lag], by_lag[lag + 1]
            )
        _put(values, at, half, total)


@inline
def _transform(lanes: Floats, work: Pointer, factors: Pointer, leaves: Pointer, levels: int, leaf: int) -> None:
    """Depth first, so that all but the outermost splits happen in the fastest cache."""
    half = leaf * WIDEST << 2 * levels
    for group in range(1 << 2 * levels - 2):
        for level in range(levels):
            below = 2 * (levels - 1 - level)
            if group % (1 << below) == 0:
                node, quarter = group >> below, half >> 2 * level + 2
                own = advance(factors, 4 * ((1 << 2 * level) // 3 + node))
                _four_ways(lanes, advance(work, 4 * quarter * node), quarter, half, own, True)
        for node in range(4 * group, 4 * group + 4):
            by_lag = advance(leaves, node * (4 * leaf - 2))
            _multiply(lanes, advance(work, node * leaf * WIDEST), leaf, half, by_lag, advance(work, 2 * half))
        for level in range(levels - 1, -1, -1):
            below = 2 * (levels - 1 - level)
            if (group + 1) % (1 << below) == 0:
                node, quarter = group >> below, half >> 2 * level + 2
                own = advance(factors, 4 * ((1 << 2 * level) // 3 + node))
                _four_ways(lanes, advance(work, 4 * quarter * node), quarter, half, own, False)


@kernel
def _convolve(
    images: NDArray, view_weights: NDArray, pixel_weights: NDArray, fades: NDArray, factors: NDArray, leaves: NDArray,
    levels: int, staged: NDArray, work_array: NDArray, results: NDArray, numbers: tuple,
) -> None:  # fmt: skip
    lanes, work, (count, rows, columns) = from_tuple(numbers), pointer(work_array), images.shape
    tail, wanted, leaf = fades.shape[2], results.shape[1], (leaves.shape[1] + 2) // 4
    tiles = (columns + 2 * tail + WIDEST - 1) // WIDEST
    for first in range(0, count * rows, WIDEST):
        filled = min(WIDEST, count * rows - first)
        for lane in range(filled):
            view, row = divmod(first + lane, rows)
            line = advance(pointer(staged), lane * staged.shape[1] + tail)
            for column in range(columns):
                line[column] = images[view, row, column] * (view_weights[view, column] * pixel_weights[row, column])
            fade, start, end = (first + lane) % len(fades), line[0], line[columns - 1]
            for distance in range(tail):
                line[-1 - distance] = start * fades[fade, 0, distance]
            for distance in range(tail):
                line[columns + distance] = end * fades[fade, 1, distance]
        for tile in range(tiles):
            transpose_tile(
                advance(pointer(staged), tile * WIDEST), staged.shape[1], advance(work, tile * WIDEST**2), WIDEST
            )
        for at in range(tiles * WIDEST**2, work_array.size):
            work[at] = 0
        _transform(lanes, work, pointer(factors), pointer(leaves), levels, leaf)
        lane = 0
        while lane < filled:
            view, row = divmod(first + lane, rows)
            run, target = min(filled - lane, rows - row), advance(pointer(results), view * wanted * rows + row)
            for column in range(wanted):
                if run == WIDEST:
                    for at in range(0, WIDEST, width(lanes)):
                        store(target, column * rows + at, load(lanes, work, column * WIDEST + at))
                else:
                    for at in range(run):
                        target[column * rows + at] = work[column * WIDEST + lane + at]
            lane += run
