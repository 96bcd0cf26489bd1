"""Looking into a scan, and taking parts of it."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support import circle, cone, error, fan, helix, lumpy, parallel, project, reconstruct, relative, write_scan

import volrecon
from volrecon._cli.main import main

PHANTOM = lumpy(13)
DETECTOR = (20, 36)
GRID = {"shape": (4, 28, 28), "voxel_size": 1}
SADDLE = volrecon.paths.saddle(40, source_to_axis=100, source_to_detector=200, pixel_size=2, height=20)
SHIFTS = np.random.default_rng(0).normal(size=(40, 2))
GEOMETRIES = {
    "parallel": parallel(circle(40, 180), axis_column=16.2),
    "fan": fan(circle(40), detector="curved", detector_offset=[1.5, -2]),
    "cone": cone(circle(40), 100, axis_column=18.3),
    "rolled": cone(circle(40), 100, detector_roll=3, detector_shifts=SHIFTS, detector_offset=[2, 1]),
    "helix": helix(20, 8, 15.6, radius=100),
    "vectors": {"beam": "cone", "vectors": SADDLE, "values": "line_integrals"},
}
TURNED = {"transpose": True, "flip_rows": True}


def as_stored(images):
    return np.flip(images, -2).swapaxes(-1, -2)


@pytest.fixture(scope="module")
def measured():
    """Counts with a flat and a dark field, stored on their side; and the true line integrals."""
    keys = cone(circle(60), 100, axis_column=18.3)
    truth = project(PHANTOM, keys, DETECTOR)
    flat = np.random.default_rng(1).uniform(3e4, 5e4, DETECTOR).round()
    counts = (100 + (flat - 100) * np.exp(-truth)).round().astype("u2")
    keys = {**keys, **TURNED, "values": "intensities"}
    scan = volrecon.Scan(as_stored(counts), keys, flats=as_stored(flat), darks=np.full(DETECTOR[::-1], 100))
    return scan, counts, truth


def test_projections_and_line_integrals(measured):
    scan, counts, truth = measured
    assert (scan.projections.shape, scan.projections.dtype) == (counts.shape, counts.dtype)
    np.testing.assert_array_equal(scan.projections, counts)
    np.testing.assert_allclose(scan.line_integrals().compute(), truth, atol=1e-4)
    np.testing.assert_allclose(scan.line_integrals()[3::7, 5].compute(), truth[3::7, 5], atol=1e-4)


@given(st.data())
def test_projections_index_as_numpy_does(measured, data):
    scan, counts, _ = measured
    picks = st.sampled_from([[3, 1, 3], np.s_[[0, 2], [1, 5]], np.s_[4, :, [1, 2]], np.s_[:, [7, 2]], counts > 4e4])
    index = data.draw(arrays.basic_indices(counts.shape, allow_newaxis=True) | picks)
    np.testing.assert_array_equal(scan.projections[index], counts[index], strict=True)


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("index", [np.s_[5::3], np.s_[::-2, 3:14], np.s_[[7, 2, 30], 1::4], np.s_[:, 4:5]], ids=str)
def test_a_part_keeps_every_ray_where_it_was(name, index):
    views = project(PHANTOM, GEOMETRIES[name], DETECTOR)
    scan = volrecon.Scan(as_stored(views), {**GEOMETRIES[name], **TURNED})
    part = scan[index]
    np.testing.assert_array_equal(part.projections, views[index])
    np.testing.assert_allclose(project(PHANTOM, {**part.geometry}, part.shape[1:]), views[index], atol=1e-5)
    assert part.geometry == scan.geometry[index] != scan.geometry


def test_parts_of_parts_keep_their_fields_and_can_be_stored(measured, tmp_path):
    scan, _, truth = measured
    part = scan[::2, 2:][5:, :9:2]
    for subject in (part, volrecon.import_scan(part, tmp_path / "part.zarr")):
        np.testing.assert_allclose(subject.line_integrals(), truth[10::2, 2:11:2], atol=1e-4)
        np.testing.assert_allclose(subject.geometry.angles, circle(60)[10::2])


def test_flats_keep_their_times_in_a_part():
    keys = parallel(circle(60, 180), values="intensities")
    beam = np.linspace(1000, 2000, 61)
    views = (beam[1:] + beam[:-1])[:, None, None] / 2 * np.exp(-project(PHANTOM, keys, (4, 36)))
    scan = volrecon.Scan(views, keys, flats=np.broadcast_to(beam[[0, -1], None, None], (2, 4, 36)))
    assert error(reconstruct(scan[1::2], interpolate_flats=True, **GRID), PHANTOM, 13) < 0.03


def test_vectors_are_astras():
    scan = volrecon.Scan(np.zeros((2, 3, 5)), cone([0, 90], 100, detector_offset=[1, 4], z_start=7))
    np.testing.assert_allclose(scan.geometry.vectors[1], [100, 0, 7, -100, 4, 8, 0, 2, 0, 0, 0, 2], atol=1e-12)
    scan = volrecon.Scan(np.zeros((2, 3, 5)), parallel([0, 90], detector_offset=[1, 4]))
    np.testing.assert_allclose(scan.geometry.vectors[1], [-1, 0, 0, 0, 4, 1, 0, 1, 0, 0, 0, 1], atol=1e-12)
    scan = volrecon.Scan(np.zeros((40, 3, 5)), GEOMETRIES["vectors"])
    np.testing.assert_allclose(scan.geometry.angles, circle(40), atol=1e-9)


def test_a_geometry_is_frozen():
    angles = circle(40)
    scan = volrecon.Scan(np.zeros((40, 3, 5)), cone(angles))
    geometry = scan.geometry
    angles[:] = 0
    geometry["angles"][:] = 0
    with pytest.raises(ValueError, match="read-only"):
        geometry.angles[0] = 5
    with pytest.raises(AttributeError, match="cannot be changed"):
        geometry.angles = angles
    np.testing.assert_array_equal(scan.geometry.angles, circle(40))
    assert pickle.loads(pickle.dumps(geometry)) == geometry


def test_a_geometry_serves_the_scans_own_pixels_and_its_line_integrals(measured):
    scan, counts, truth = measured
    expected = reconstruct(scan, **GRID)
    for views in (scan.projections, scan.line_integrals(), truth):
        assert relative(reconstruct(volrecon.Scan(views, scan.geometry), **GRID), expected) < 1e-3
    with pytest.raises(volrecon.InputError, match="flat fields"):
        volrecon.Scan(counts, scan.geometry)
    with pytest.raises(volrecon.InputError, match="not certain"):
        volrecon.Scan(np.exp(-truth), scan.geometry)
    with pytest.raises(volrecon.InputError, match="these have"):
        volrecon.Scan(truth[:, ::2], scan.geometry)


def test_a_geometry_opens_another_file_that_is_stored_alike(tmp_path):
    truth = project(PHANTOM, GEOMETRIES["cone"], DETECTOR)
    np.save(tmp_path / "views.npy", as_stored(1e4 * np.exp(-truth)))
    keys = {**GEOMETRIES["cone"], **TURNED, "values": "intensities", "air_level": 1e4}
    geometry = volrecon.open_scan(tmp_path / "views.npy", keys).geometry
    np.testing.assert_allclose(volrecon.open_scan(tmp_path / "views.npy", geometry).line_integrals(), truth, atol=1e-5)


def test_an_automatic_axis_is_found_once_for_every_use(monkeypatch):
    keys = parallel(circle(90, 180), axis_column=20.3)
    views = project(PHANTOM, keys, (4, 36))
    scan = volrecon.Scan(views, {**keys, "axis_column": "auto"})
    found = scan[10:20, 1:3].geometry["axis_column"]
    assert found == pytest.approx(20.3, abs=0.1)
    monkeypatch.setattr("volrecon._scan.resolution._find_geometry", lambda *_: pytest.fail("it was searched for again"))
    volume = reconstruct(scan, **GRID)
    assert scan.geometry["axis_column"] == volume.record["geometry"]["axis_column"] == found
    assert relative(volrecon.projector(scan, **GRID) @ np.ravel(volume), views.ravel()) < 0.03


@pytest.mark.parametrize("index", [np.s_[40:], np.s_[:, ::-1], np.s_[:, :, 2:], np.s_[99], np.s_[:, [0, 1, 3]], "a"])
def test_a_part_that_cannot_be_is_refused(index):
    with pytest.raises(volrecon.InputError):
        volrecon.Scan(np.zeros((40, 5, 5)), cone(circle(40)))[index]


def test_views_on_the_command_line_and_in_a_batch(tmp_path, on_threads):
    command = write_scan(tmp_path, PHANTOM, helix(40, 8, 24), (8, 36))
    scan = volrecon.open_scan(command[1], command[4])
    expected = reconstruct(scan[15:-10:2])
    assert main([*command, "--views", "15:-10:2"]) == 0
    np.testing.assert_array_equal(volrecon.open_volume(command[2]), expected)
    np.testing.assert_array_equal(reconstruct(scan, views=slice(15, -10, 2)), expected)
    assert main([*command, "--overwrite", "--views", "15"]) == 2

    job = '[[jobs]]\ninput = "views.npy"\ngeometry = "geometry.toml"\noutput = "volume.zarr"\nviews = "15:-10:{}"'
    for step, status in ((2, "skipped"), (1, "failed")):
        (tmp_path / "jobs.toml").write_text(job.format(step))
        assert volrecon.batch(tmp_path / "jobs.toml", workers=1)[0]["status"] == status


@pytest.mark.parametrize("output", [None, "volume.zarr"])
def test_a_volume_as_a_dask_array(measured, tmp_path, output):
    volume = reconstruct(measured[0], output and tmp_path / output, **GRID)
    np.testing.assert_array_equal(volume.to_dask()[1:, ::2].compute(), np.asarray(volume)[1:, ::2], strict=True)
