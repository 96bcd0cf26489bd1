"""Taking a detector's faults out of a sample. A bad column is its own mirror image, and would pass for the axis."""

import numpy as np
from numpy.typing import NDArray

_PROBES = 8  # views, spread over the sample
_USUALLY = 0.7  # of which a faulty pixel stands out in this share
_REACH = 2  # columns to the neighbours, so that two bad ones side by side are found too
_NOISES = 5.0  # median deviations, beyond which a pixel stands out
_LEAST_SHARE = 0.01  # of the contrast, likewise
_ZINGER_NOISES = 12.0
_ZINGER_SHARE = 0.1
_WIDEST_BORDER = 6  # a part of the columns
_BORDER_SHARE = 0.1


def remove_blemishes(images: NDArray) -> None:
    """In place, from line integrals [view, row, column]."""
    if images.shape[2] <= 4 * _REACH:
        return
    probes = images[:: max(1, len(images) // _PROBES)]
    left = probes[..., : -2 * _REACH]
    right = probes[..., 2 * _REACH :]
    bumps = probes[..., _REACH:-_REACH] - (left + right) / 2
    noise = float(np.median(np.abs(bumps[:, :: max(1, bumps.shape[1] // _PROBES)])))
    contrast = float(np.median(np.ptp(probes, axis=(1, 2))))

    # The wall of a tube on the axis also stays in its place, but it is a step and no spike.
    limits = np.abs(left - right) + max(_NOISES * noise, _LEAST_SHARE * contrast)
    rows, lefts = np.nonzero((np.abs(bumps) > limits).mean(axis=0) > _USUALLY)
    images[:, rows, lefts + _REACH] = (images[:, rows, lefts] + images[:, rows, lefts + 2 * _REACH]) / 2

    # A zinger is far brighter than both its neighbours, which no part of an object is.
    inner = images[..., 1:-1]
    darker = np.minimum(images[..., :-2], images[..., 2:])
    np.copyto(inner, darker, where=darker - inner > max(_ZINGER_NOISES * noise, _ZINGER_SHARE * contrast))


def lit_columns(images: NDArray) -> slice:
    """Without those at either side that are always darker than some further in, as in a collimator's shadow."""
    columns = images.shape[2]
    profiles = images[:: max(1, len(images) // _PROBES)].mean(axis=1)
    least = profiles.min(axis=0)
    most = profiles.max(axis=0)
    notable = _BORDER_SHARE * float(np.ptp(profiles[:, columns // _WIDEST_BORDER : -columns // _WIDEST_BORDER]))

    def width(order: slice) -> int:
        side = most[order][: columns // _WIDEST_BORDER + 1]
        is_dark = least[order][0] > side.min() + notable
        return int(np.argmax(side <= side.min() + notable / 4)) if is_dark else 0

    return slice(width(np.s_[:]), columns - width(np.s_[::-1]))
