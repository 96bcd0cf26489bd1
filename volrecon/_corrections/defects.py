"""Faulty pixels, channels and views."""

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.intensities import invalid
from volrecon._kernels.defects import find_lone_stripes, mark_outliers

_LEAST_OUTLIER = 0.05  # as a line integral: 5% of the intensity
SIGNATURE = 32  # numbers that stand for a view


def remove_outliers(image: NDArray) -> None:
    """Mark as NaN the dead and hot pixels and zingers: those that stand out by more than noise explains."""
    sample = image[:: max(1, len(image) // 32)]
    with np.errstate(invalid="ignore"):
        bends = np.abs(np.diff(sample, 2))
    bends = bends[~invalid(bends)]
    # The noisiest parts are inside the object, so a high percentile: the 80th is 3.1 sigma of a second difference.
    noise = float(np.percentile(bends, 80)) / 3.1 if bends.size else 0.0
    mark_outliers(image, np.float32(max(_LEAST_OUTLIER, 6 * noise)))


def ring_pattern(mean_view: NDArray, width: int) -> NDArray:
    """Each pixel's own offset: the part of the mean of all views that is not smooth.

    This is the normalisation of Boin and Haibel (2006), which uses no property of the path and so suits a helix.
    Their moving average would also take the wall of a centred cylinder for a ring, so here the smoothing is by
    parabolas, over at most `width` pixels and only as far as they fit.
    """
    mean_view = np.ascontiguousarray(mean_view, np.float64)
    smooth = _smooth_where_it_fits(mean_view.T, min(width, 15)).T
    return (mean_view - _smooth_where_it_fits(smooth - _lone_stripes(smooth), width)).astype(np.float32)


def _lone_stripes(image: NDArray) -> NDArray:
    stripes = np.empty(image.shape)
    find_lone_stripes(np.ascontiguousarray(image), min(11, image.shape[1] - 1 | 1), stripes)
    # A stripe stands out from the slope on either side; a pixel beside an edge continues one of them.
    padded = np.pad(image, [(0, 0), (4, 4)], "reflect")
    sides = (
        image - 2 * near + far for near, far in ((padded[:, 2:-6], padded[:, :-8]), (padded[:, 6:-2], padded[:, 8:]))
    )
    return np.where(np.minimum(*(side * stripes for side in sides)) > stripes**2 / 2, stripes, 0)


def _smooth_where_it_fits(image: NDArray, widest: int) -> NDArray:
    """Along rows, the widest local parabola whose misfit the noise explains. Where none does, the value itself."""
    from scipy.ndimage import correlate1d

    if image.shape[1] < 8:
        return image
    noise = np.median(np.abs(np.diff(image, 3))) / 0.6745 / np.sqrt(20)
    smooth = image.copy()
    for width in sorted({min(width, widest) for width in (5, 7, 11, 15, 21, 31, 51, widest)}):
        basis = np.linalg.qr(np.vander(np.arange(width) - width // 2, 3, increasing=True))[0]
        terms = np.array([correlate1d(image, vector, mode="mirror") for vector in basis.T])
        misfit = (correlate1d(image**2, np.ones(width), mode="mirror") - (terms**2).sum(axis=0)) / (width - 3)
        # Real gains vary together over a few pixels, and so misfit more than the third difference suggests.
        usual = np.clip(np.median(misfit), noise**2, (4 * noise) ** 2)
        fits = misfit < usual * (1 + 5 * np.sqrt(2 / (width - 3)))
        smooth[fits] = np.tensordot(basis[width // 2], terms, 1)[fits]
    return smooth


def signature(image: NDArray) -> NDArray:
    """The mean of each of a few bands of columns."""
    columns = image.shape[1]
    sums = np.r_[0, image.mean(axis=0).cumsum(dtype=float)]
    return (
        np.diff(np.interp(np.linspace(0, columns, SIGNATURE + 1), np.arange(columns + 1), sums)) * SIGNATURE / columns
    )


def find_bad_views(signatures: NDArray) -> NDArray:
    """Which views, given in the order of the path, differ from their neighbours far more than neighbours do."""
    from scipy.ndimage import median_filter

    blank = np.asarray(invalid(signatures).any(axis=1))
    bands = signatures[~blank].astype(float)
    if len(bands) < 8:
        return blank
    deviations = np.sqrt(((bands - median_filter(bands, (7, 1), mode="mirror")) ** 2).mean(axis=1))
    usual_step = np.percentile(np.sqrt((np.diff(bands, axis=0) ** 2).mean(axis=1)), 70)
    bad = blank.copy()
    bad[~blank] = deviations > max(4 * usual_step, 0.01)
    return bad
