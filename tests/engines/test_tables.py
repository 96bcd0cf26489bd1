"""The options declare their choices without loading the engines, so the two could drift apart."""

import pytest

from volrecon._engines import filters, ridges
from volrecon._kernels import sampling
from volrecon._methods import rbf
from volrecon._options import groups


@pytest.mark.parametrize(
    ("declared", "table"),
    [
        (groups.FILTERS, filters.WINDOWS),
        (groups.INTERPOLATIONS, sampling.TAPS),
        (groups.RBF_KERNELS, ridges.KERNELS),
        (groups.RBF_KERNELS, rbf.SHAPES),
        (groups.RBF_WINDOWS, ridges.WINDOWS),
    ],
)
def test_the_engines_have_exactly_the_declared_choices(declared, table):
    assert sorted(table) == sorted(declared)
