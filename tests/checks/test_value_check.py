"""Each fault in the values is named by its own cause, and by no other."""

import numpy as np
import pytest
from support import circle, lumpy, parallel, project, reconstruct

import volrecon
from volrecon._geometry.angles import sparsity_warnings
from volrecon._geometry.keys import build_geometry

KEYS = parallel(circle(100, 180))
COUNTS = {**KEYS, "values": "intensities"}
BEAM = 40000


@pytest.fixture(scope="module")
def integrals():
    return project(lumpy(26, length=200), KEYS, (8, 64)) * 2


def counts(integrals, beam=BEAM):
    return np.random.default_rng(0).poisson(beam * np.exp(-integrals)).clip(0, 65535).astype("u2")


def warnings_for(views, keys=COUNTS, flat=BEAM):
    flats = None if flat is None else np.full(views.shape[1:], flat, "u2")
    return reconstruct(volrecon.Scan(views, keys, flats=flats), shape=(1, 32, 32)).record["warnings"]


def test_right_values_get_no_warning(integrals):
    assert warnings_for(counts(integrals)) == []
    assert warnings_for((BEAM * np.exp(-integrals)).round().astype("u2")) == []  # air has one value, but is not cut
    assert warnings_for(integrals, KEYS, None) == []


@pytest.mark.parametrize("top", [65535, 16383, 30000])
def test_saturation(integrals, top):
    (warning,) = warnings_for(np.minimum(counts(integrals, 1.3 * top), top), flat=top)
    assert f"saturated at {top}" in warning


@pytest.mark.parametrize(("share", "word"), [(0.8, "too dim"), (1.25, "too bright")])
def test_air_that_is_not_zero_is_no_truncation_and_its_remedy_works(integrals, share, word):
    (warning,) = warnings_for(counts(integrals), flat=share * BEAM)
    assert word in warning
    assert 'air_level = "auto"' in warning
    assert warnings_for(counts(integrals), {**COUNTS, "air_level": "auto"}, share * BEAM) == []


def test_an_offset_in_line_integrals(integrals):
    (warning,) = warnings_for(integrals + 0.3, KEYS, None)
    assert "air has a line integral of 0.3" in warning


@pytest.mark.parametrize("level", [BEAM, 3])
def test_views_without_the_object_or_the_beam(integrals, level):
    views = counts(integrals)
    views[[17, 60]] = level
    (warning,) = warnings_for(views)
    assert "empty" in warning
    assert "17, 60" in warning


def test_starvation(integrals):
    (warning,) = warnings_for(counts(integrals * 12))
    assert "no photons" in warning


def test_a_collimators_shadow_is_no_truncation(integrals):
    shadowed = np.pad(integrals, ((0, 0), (0, 0), (16, 16)))
    shadowed[..., :4] = 3
    (warning,) = warnings_for(shadowed, KEYS, None)
    assert "--crop" in warning


def test_truncation_names_its_remedy(integrals):
    (warning,) = warnings_for(integrals[..., 16:-16], KEYS, None)
    assert "truncated" in warning
    assert "--extend-views" in warning


@pytest.mark.parametrize(("step", "columns", "is_sparse"), [(0.7, 2000, False), (0.4, 4000, False), (3, 500, True)])
def test_only_a_really_sparse_scan_has_too_few_views(step, columns, is_sparse):
    keys = parallel(np.arange(0, 180, step))
    assert bool(sparsity_warnings(build_geometry(keys, (len(keys["angles"]), 1, columns)), voxel_size=1)) == is_sparse
