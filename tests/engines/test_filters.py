import numpy as np
import pytest

from volrecon._engines.filters import DetectorRow, RampFilter

# The window at half the cut-off.
HALFWAY = {"ram-lak": 1, "shepp-logan": 0.9003, "cosine": 0.7071, "hamming": 0.54, "hann": 0.5}


def filtered_row(ramp, row):
    result = np.empty((1, len(ramp.wanted), 1), "f4")
    ramp.apply(row[None, None], result)
    return result.ravel()


def gain(window, cutoff, share_of_nyquist):
    positions = np.arange(-400, 401)
    wave = np.cos(np.pi * share_of_nyquist * positions) * np.exp(-((positions / 90) ** 2))
    return filtered_row(RampFilter(DetectorRow(801, 0.5), range(801), window, cutoff), wave)[400]


@pytest.mark.parametrize("window", HALFWAY)
@pytest.mark.parametrize("cutoff", [1, 0.6])
def test_the_gain_is_the_frequency_times_the_window(window, cutoff):
    frequency = cutoff / 2  # in cycles a mm, as the pitch is half a mm
    assert gain(window, cutoff, cutoff / 2) == pytest.approx(frequency * HALFWAY[window], rel=2e-3)


@pytest.mark.parametrize("window", HALFWAY)
def test_nothing_passes_above_the_cutoff(window):
    assert abs(gain(window, 0.6, 0.8)) < 1e-5


def test_columns_beyond_the_detector_do_not_wrap_round():
    impulse = np.eye(20, dtype="f4")[3]
    filtered = filtered_row(RampFilter(DetectorRow(20, 1.0), range(-30, 50), "ram-lak", 1.0), impulse)
    expected = [0.25 if lag == 0 else -(lag % 2) / (np.pi * lag) ** 2 for lag in range(-33, 47)]
    np.testing.assert_allclose(filtered, expected, atol=1e-7)
