"""A user's own `preprocess` step and `filter` window."""

import math
import threading

import numpy as np
import pytest
from support import circle, cone, helix, lumpy, parallel, reconstruct, relative, scan_of, warnings_of

import volrecon
from volrecon._fingerprints import function_digest

NOTEBOOK = """
import numpy as np
GAIN = {gain}
def helper(views):
    return GAIN * np.asarray(views)
def step(views):
    return helper(views)
def window(frequency):
    return 0.5 + 0.5 * np.cos(np.pi * frequency)
"""


def notebook(gain=2):
    """Names that no module holds, so that a worker cannot import them."""
    names = {"__name__": "__main__"}
    exec(NOTEBOOK.format(gain=gain), names)
    return names


@pytest.fixture(scope="module")
def scan():
    return scan_of(lumpy(13), cone(circle(48), 100), (12, 32))


def test_functions_of_a_notebook_reach_a_cluster(scan, client):
    cell = notebook()
    volume = reconstruct(scan, preprocess=cell["step"], filter=cell["window"], client=client)
    assert relative(volume, 2 * np.asarray(reconstruct(scan, filter="hann"))) < 1e-6
    assert volume.record["corrections"]["preprocess"].startswith("step")
    assert volume.record["warnings"] == []


def test_the_step_sees_whole_views_before_they_are_cropped(scan):
    ramp = np.linspace(1, 2, 12)[:, None]
    options = {"crop": (2, 10, 0, 32), "binning": (2, 1)}
    expected = reconstruct(volrecon.Scan(scan.line_integrals() * ramp, scan.geometry), **options)
    assert relative(reconstruct(scan, preprocess=lambda views: views * ramp, **options), expected) < 1e-6


def crash(views):
    raise KeyError("gain")


def later(views):
    return views / (views.max() < 0.999 * later.peak)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda views: views[:, ::2], r"<lambda> turned the shape \(1, 12, 32\) into \(1, 6, 32\)"),
        (lambda views: np.full_like(views, np.nan), "<lambda> returned 384 values that are not finite"),
        (lambda views: None, "<lambda> returned None"),
        (lambda views: views + 1j, "<lambda> returned values of type complex"),
        (crash, "crash failed on view 0 with KeyError"),
        (later, "later returned .* not finite for view"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_wrong_result_names_the_step(scan, tmp_path, step, cause):
    later.peak = scan.projections[:].max()
    with pytest.raises(volrecon.InputError, match=f"preprocess step {cause}"):
        reconstruct(scan, tmp_path / "volume.zarr", preprocess=step)
    assert list(tmp_path.iterdir()) == []


def test_a_step_that_cannot_travel_is_named(scan, client):
    lock = threading.Lock()
    with pytest.raises(volrecon.InputError, match="step <lambda> cannot be sent"):
        reconstruct(scan, preprocess=lambda views: lock and views, client=client)


def test_a_step_that_needs_all_the_views_is_noticed(scan):
    assert "mixes views" in warnings_of(reconstruct(scan, preprocess=lambda views: views - views.mean(axis=0) / 2))


def test_a_function_is_known_by_its_code_and_all_that_it_refers_to():
    def scaling(gains):
        return lambda views: views * gains

    assert function_digest(notebook(2)["step"]) == function_digest(notebook(2)["step"])
    assert function_digest(notebook(2)["step"]) != function_digest(notebook(3)["step"])
    assert function_digest(scaling(np.ones(5000))) != function_digest(scaling(np.r_[np.ones(2500), 2, np.ones(2499)]))
    assert function_digest(np.sqrt) == function_digest(np.sqrt) != function_digest(np.square)


@pytest.mark.parametrize("method", ["fbp", "gridding", "wfbp", "katsevich"])
def test_a_window_acts_as_a_named_one_does(method):
    keys = parallel(circle(48, 180)) if method in ("fbp", "gridding") else helix(48, 8, 24)
    scan = scan_of(lumpy(13), keys, (10, 32))
    own = reconstruct(scan, method=method, cutoff=0.7, filter=lambda frequency: math.cos(math.pi / 2 * frequency))
    assert relative(own, reconstruct(scan, method=method, cutoff=0.7, filter="cosine")) < 1e-6


@pytest.mark.parametrize("window", [lambda f: f[:5], lambda f: np.where(f > 0, 1, np.nan), crash, lambda f: None])
def test_a_wrong_window_is_named(scan, window):
    with pytest.raises(volrecon.InputError, match=f"the filter {window.__name__} "):
        reconstruct(scan, filter=window)
