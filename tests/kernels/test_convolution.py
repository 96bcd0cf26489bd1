import numpy as np
import pytest

from volrecon._kernels.convolution import Convolution
from volrecon._kernels.isa import available


def convolved(convolution, images, weights, fades, wanted):
    results = np.empty((len(images), wanted, images.shape[1]), "f4")
    convolution.apply(images, *weights, fades, results)
    return results.swapaxes(1, 2)


@pytest.mark.parametrize("instruction_set", available())
def test_it_equals_the_direct_sum_at_every_kind_of_size(instruction_set, monkeypatch):
    monkeypatch.setenv("VOLRECON_KERNEL", instruction_set)
    rng = np.random.default_rng(0)
    # Among them the shortest, and those that fill a transform exactly or are one too long for it.
    sizes = [(1, 0, 1), (32, 0, 1), (20, 3, 7), (20, 3, 8), (100, 12, 101), (100, 12, 102), (2500, 625, 2505)]
    for columns, tail, wanted in [*sizes, *rng.integers((1, 0, 1), (700, 200, 900), (25, 3)).tolist()]:
        views, rows, samples = rng.integers(1, 4), rng.integers(1, 40), columns + 2 * tail
        images, taps = rng.normal(size=(views, rows, columns)), rng.normal(size=samples + wanted - 1)
        weights, fades = (
            (rng.random((views, columns)), rng.random((rows, columns))),
            rng.random((views * rows, 2, tail)),
        )
        lines = (images * weights[0][:, None] * weights[1]).reshape(-1, columns)
        lines = np.hstack([lines[:, :1] * fades[:, 0, ::-1], lines, lines[:, -1:] * fades[:, 1]])
        expected = np.array([np.convolve(line, taps, "valid") for line in lines]).reshape(views, rows, wanted)
        results = convolved(Convolution(taps, samples), images, weights, fades, wanted)
        np.testing.assert_allclose(results, expected, atol=2e-6 * np.sqrt(samples + wanted))


def test_a_row_has_the_same_bits_beside_any_others():
    rng = np.random.default_rng(1)
    images, convolution = rng.normal(size=(3, 37, 50)), Convolution(rng.normal(size=119), 60)
    rest = (np.ones(1), np.ones(1)), rng.random((1, 2, 5)), 60
    whole = convolved(convolution, images, *rest)
    assert np.array_equal(convolved(convolution, images[1:2, 19:22], *rest), whole[1:2, 19:22])
