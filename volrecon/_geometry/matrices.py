"""Projection matrices as per-view vectors."""

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._geometry.vectors import dot, length, nearest_point, unit

_SINGULAR = 1e-9  # the volume that a matrix's first three columns span, with each row scaled to length 1
_MAGNIFICATION = 2.0  # a matrix fixes the rays, but not where the detector cuts them


def vectors_of(matrices: NDArray, rows: int, columns: int) -> NDArray:
    """[view, 4, xyz], from matrices [view, 3, 4] of any scale that take (x, y, z, 1) to a multiple of (column, row, 1).

    For P = [M | p] the source is -M^-1 p, and the ray to a pixel runs along M^-1 (column, row, 1) (Hartley and
    Zisserman, Multiple View Geometry, 6.2).
    """
    with np.errstate(all="ignore"):
        matrices = matrices / np.abs(matrices).max(axis=(1, 2), keepdims=True)
        is_singular = ~(np.abs(np.linalg.det(np.nan_to_num(unit(matrices[..., :3])))) > _SINGULAR)
    if is_singular.any():
        raise InputError(
            f"the matrix of view {int(is_singular.argmax())} is singular, so it has no source. Its 12 numbers are the "
            "three rows of a 3 x 4 matrix, one after the other."
        )
    inverses = np.linalg.inv(matrices[..., :3])
    sources = -(inverses @ matrices[..., 3:])[..., 0]
    to_middles = inverses @ [(columns - 1) / 2, (rows - 1) / 2, 1]
    parts = np.stack([to_middles, inverses[..., 0], inverses[..., 1]], axis=1)
    parts /= length(parts[:, 1])[:, None, None]  # now in units of the column pitch

    # The sign of a matrix is arbitrary too. The object, where the rays come together, lies in front of the source.
    depths = dot(nearest_point(sources, unit(parts[:, 0]), np.zeros(3)) - sources, unit(parts[:, 0]))
    column_pitch = _MAGNIFICATION * np.median(np.abs(depths) / length(parts[:, 0]))
    parts *= np.where(depths < 0, -column_pitch, column_pitch)[:, None, None]
    parts[:, 0] += sources
    return np.concatenate([sources[:, None], parts], axis=1)
