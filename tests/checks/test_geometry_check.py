"""The check before a reconstruction, on exact scans with one planted mistake or none."""

from dataclasses import replace

import numpy as np
import pytest
from support import (
    BEADED_CYLINDER,
    CYLINDER,
    Ellipsoid,
    Phantom,
    circle,
    cone,
    error,
    fan,
    helix,
    lumpy,
    parallel,
    project,
    reconstruct,
    warnings_of,
    write_geometry,
    write_scan,
)

import volrecon
from volrecon._cli.main import main
from volrecon._options.groups import CorrectionOptions
from volrecon._scan.checking import check_scan
from volrecon._scan.data import ScanData
from volrecon._scan.scan import data_of

PHANTOM = lumpy(28, seed=1, length=45)
SCANS = {
    "half turn": (parallel(circle(100, 180)), (24, 64)),
    "parallel turn": (parallel(circle(150)), (2, 64)),
    "fan": (fan(circle(150), radius=120), (1, 64)),
    "short fan": (fan(30 - circle(110, 225), radius=120, detector="curved"), (1, 64)),
    "cone": (cone(circle(120), radius=120), (32, 64)),
    "helix": (helix(120, 14, 42, radius=200), (16, 64)),
}
GRID = {"shape": (4, 56, 56), "voxel_size": 1}


def measured(name, phantom=PHANTOM, **true_keys):
    keys, detector = SCANS[name]
    return noisy(project(phantom, {**keys, **true_keys}, detector)), keys


def noisy(views):
    return (views + np.random.default_rng(0).normal(0, 0.002, views.shape)).astype(np.float32)


def checked(views, keys):
    return check_scan(data_of(volrecon.Scan(views, keys)), CorrectionOptions())


def named(views, keys):
    """The keys that the warnings about the geometry give."""
    findings = checked(views, keys).report.findings
    return {key for finding in findings if finding.about == "geometry" and finding.is_warning for key in finding.keys}


def assert_left_alone(views, keys):
    scan = data_of(volrecon.Scan(views, keys))
    result = check_scan(scan, CorrectionOptions())
    assert result.report.findings == ()
    assert result.scan is scan
    return result.report


@pytest.mark.parametrize("name", SCANS)
def test_a_right_scan_is_confirmed_and_left_alone(name):
    assert assert_left_alone(*measured(name)).confidence > 0.8


@pytest.mark.parametrize("name", SCANS)
def test_an_unstated_axis_is_replaced(name):
    result = checked(*measured(name, axis_column=33.2))
    assert result.scan.keys["axis_column"] == pytest.approx(33.2, abs=0.1)
    assert result.report.warnings == []


def test_the_volume_and_its_record_have_the_axis_that_was_found():
    scan = volrecon.Scan(*measured("cone", axis_column=34.0))
    volume = reconstruct(scan, **GRID)
    assert error(volume, PHANTOM, 26) < 0.03
    assert volume.record["geometry"]["axis_column"] == pytest.approx(34, abs=0.1)
    assert any("only assumed" in note for note in volume.record["notes"])
    assert error(reconstruct(scan, check=False, **GRID), PHANTOM, 26) > 0.1


def test_a_stated_axis_is_kept_with_the_value_that_fits():
    views, keys = measured("fan", axis_column=34.0)
    scan = volrecon.Scan(views, {**keys, "axis_column": 31.5})
    volume = reconstruct(scan)
    assert float(warnings_of(volume).partition("axis_column = ")[2].split()[0].rstrip(".")) == pytest.approx(
        34, abs=0.1
    )
    assert np.array_equal(volume, reconstruct(scan, check=False))
    assert volume.record["check"]["confidence"] < 0.5


@pytest.mark.parametrize("name", ["fan", "short fan", "cone", "helix"])
def test_a_reversed_rotation_and_flipped_columns_are_named(name):
    views, keys = measured(name)
    backwards = {**keys, "angles": -keys["angles"], "feed_per_turn": -keys.get("feed_per_turn", 0)}
    assert "angles" in named(views, backwards)
    assert "flip_columns" in named(views[..., ::-1], keys)


def from_a_header(views, keys, *unconfirmed):
    """As a reader gives a scan, some of whose signs no real scan has confirmed."""
    contents = data_of(volrecon.Scan(views, keys)).contents
    return check_scan(ScanData.make(replace(contents, unconfirmed=list(unconfirmed)), None, {}), CorrectionOptions())


@pytest.mark.parametrize("name", ["short fan", "cone"])
def test_a_vendors_unconfirmed_direction_and_offset_are_replaced(name):
    views, keys = measured(name, detector_offset=[0, 5])
    result = from_a_header(
        views, {**keys, "angles": -keys["angles"], "detector_offset": [0, -5]}, "angles", "detector_offset"
    )
    assert result.report.warnings == []
    assert result.scan.keys["angles"] == pytest.approx(keys["angles"])
    assert result.scan.keys["axis_column"] == pytest.approx(29, abs=0.1)


def test_a_doubt_about_the_direction_does_not_reach_the_span():
    views, keys = measured("fan")
    result = from_a_header(views, {**keys, "angles": keys["angles"] * 1.1}, "angles")
    assert result.scan.keys["angles"] == pytest.approx(keys["angles"] * 1.1)
    assert "multiply the angles" in result.report.warnings[0].lower()


def test_a_vendors_unconfirmed_shifts_get_the_signs_that_fit():
    shifts = np.random.default_rng(1).normal(0, 2, (120, 2))
    views, keys = measured("cone", detector_shifts=shifts)
    result = from_a_header(views, {**keys, "detector_shifts": shifts * [1, -1]}, "detector_shifts")
    assert result.scan.keys["detector_shifts"] == pytest.approx(shifts)
    assert result.report.warnings == []


def test_flipped_rows_and_a_reversed_feed_are_named():
    views, keys = measured("helix")
    assert "flip_rows" in named(views[:, ::-1], keys)
    assert "feed_per_turn" in named(views, {**keys, "feed_per_turn": -14})
    assert checked(views[:, ::-1], keys).report.confidence < 0.3


def test_a_wrong_feed_is_kept_with_the_value_that_fits():
    views, keys = measured("helix")
    result = checked(views, {**keys, "feed_per_turn": 17})
    assert result.scan.keys["feed_per_turn"] == 17
    assert float(result.report.warnings[0].rpartition("= ")[2].rstrip(".")) == pytest.approx(14, rel=0.02)


@pytest.mark.parametrize("name", ["half turn", "cone", "helix"])
def test_a_transposed_scan_is_turned_unless_that_was_ruled_out(name):
    views, keys = measured(name)
    assert checked(views.swapaxes(1, 2), keys).scan.shape == views.shape
    kept = checked(views.swapaxes(1, 2), {**keys, "transpose": False})
    assert "transpose = true" in kept.report.warnings[0]
    assert kept.scan.shape != views.shape
    assert kept.report.confidence < 0.3


def test_a_lying_cylinder_is_named_though_its_rows_show_nothing():
    views, keys = measured("half turn", Phantom((CYLINDER,)))
    assert "transpose" in named(views.swapaxes(1, 2), keys)


@pytest.mark.parametrize(
    ("name", "factor"),
    [("half turn", 2), ("half turn", 0.85), ("parallel turn", 0.5), ("fan", 0.5), ("fan", 1.06), ("short fan", 1.5),
     ("helix", 1.1), ("half turn", 180 / np.pi), ("cone", 180 / np.pi), ("helix", 180 / np.pi)],
)  # fmt: skip
def test_a_wrong_span_or_unit_is_named_with_the_right_span(name, factor):
    views, keys = measured(name)
    result = checked(views, {**keys, "angles": keys["angles"] * factor, "feed_per_turn": keys.get("feed_per_turn", 0)})
    (finding,) = [finding for finding in result.report.findings if "angles" in finding.keys]
    span = float(finding.text.rpartition(" span ")[2].split()[0])
    assert span == pytest.approx(np.ptp(keys["angles"]), rel=0.015)


@pytest.mark.parametrize("name", ["half turn", "cone"])
def test_an_unstated_roll_is_mended_and_a_stated_one_kept(name):
    views, keys = measured(name, detector_roll=3)
    assert checked(views, keys).scan.keys["detector_roll"] == pytest.approx(3, abs=0.2)
    assert named(views, {**keys, "detector_roll": 0}) == {"detector_roll"}


def test_an_axis_that_is_right_in_one_row_of_a_rolled_detector_is_no_obstacle():
    views, keys = measured("cone", detector_roll=5)
    in_one_row = checked(views, {**keys, "axis_column": 32.5})
    assert in_one_row.report.warnings == []
    assert in_one_row.scan.keys["axis_column"] == pytest.approx(31.5, abs=0.1)
    in_no_row = checked(views, {**keys, "axis_column": 34.5})
    assert in_no_row.scan.keys["axis_column"] == 34.5
    assert len(in_no_row.report.warnings) == 2


@pytest.mark.parametrize("name", ["half turn", "fan", "cone"])
def test_jitter_is_named_and_moves_no_axis(name):
    keys, (rows, _) = SCANS[name]
    pixels = np.random.default_rng(1).normal(0, 1.2, (len(keys["angles"]), 2)) * [rows > 1, 1]
    views, _ = measured(name, detector_shifts=(pixels - pixels.mean(axis=0)) * keys["pixel_size"])
    assert [finding.keys for finding in checked(views, keys).report.findings] == [("detector_shifts",)]


@pytest.mark.parametrize("name", ["half turn", "short fan", "helix"])
def test_a_bad_column_and_zingers_are_not_taken_for_the_axis(name):
    views, keys = measured(name, Phantom((Ellipsoid((0, 9, -12), (4, 3, 3), 0.05),)))
    views[..., 14] += 0.8
    views[np.random.default_rng(2).random(views.shape) < 1e-3] = -1
    assert_left_alone(views, keys)


@pytest.mark.parametrize("name", ["half turn", "cone"])
def test_a_shadow_at_one_side_does_not_draw_the_axis(name):
    views, keys = measured(name, lumpy(22, length=45), axis_column=33.0)
    views[..., :4] = 3
    assert checked(views, keys).scan.keys["axis_column"] == pytest.approx(33, abs=0.1)


@pytest.mark.parametrize("degrees", [120, 150, 177])
@pytest.mark.parametrize("beam", [parallel, fan])
def test_a_limited_arc_is_not_stretched_until_its_ends_match(beam, degrees):
    keys = beam(circle(100, degrees))
    for phantom in (PHANTOM, Phantom((Ellipsoid((0, 9, -12), (4, 3, 3), 0.05),)), Phantom((CYLINDER,))):
        assert_left_alone(noisy(project(phantom, keys, (1, 64))), keys)


@pytest.mark.parametrize(("rows", "feed"), [(2, 2.6), (16, 3.2), (16, 24)])
def test_disks_that_a_helix_passes_are_not_taken_for_something_that_turns(rows, feed):
    disks = Phantom(tuple(Ellipsoid((z, 0, 0), (1, 26, 26), 0.04) for z in np.arange(-30, 31, 3)))
    keys = helix(120, feed, 3 * feed, radius=120)
    assert_left_alone(noisy(project(disks, keys, (rows, 64))), keys)


def test_what_the_views_cannot_tell_is_said():
    views, keys = measured("cone", Phantom((CYLINDER,)))
    assert "cannot confirm the angles" in assert_left_alone(views, keys).summary
    report = assert_left_alone(noisy(0 * views), keys)
    assert "neither confirm nor contradict" in report.summary
    assert report.confidence is None


@pytest.mark.parametrize("shape", [(1, 2, 40), (2, 16, 16), (13, 1, 17), (40, 17, 3)])
@pytest.mark.parametrize("scale", [0, 1, 1e19])
def test_the_check_is_no_obstacle_to_a_degenerate_scan(shape, scale):
    views = scale * np.random.default_rng(0).random(shape, "f4")
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        assert named(views, cone(circle(shape[0]))) == set()


def test_vectors_are_checked_and_never_changed():
    views, keys = measured("cone", axis_column=34.0)
    by_vectors = {"beam": "cone", "values": "line_integrals"}
    assert_left_alone(views, {**by_vectors, "vectors": vectors_of(views, {**keys, "axis_column": 34.0})})
    assert named(views, {**by_vectors, "vectors": vectors_of(views, keys)}) == {"vectors"}


def vectors_of(views, keys):
    return volrecon.Scan(views, keys).geometry.vectors


def test_one_of_stacked_circles_is_checked():
    keys, _ = SCANS["cone"]
    parts = [measured("cone", z_start=height)[0] for height in (-10, 10)]
    vectors = np.concatenate([vectors_of(parts[0], {**keys, "z_start": height}) for height in (-10, 10)])
    stacked = {"beam": "cone", "values": "line_integrals", "vectors": vectors}
    assert "middle circle" in assert_left_alone(np.concatenate(parts), stacked).summary
    assert named(np.concatenate(parts)[..., ::-1], stacked) == {"vectors"}


def test_a_path_that_is_no_orbit_is_not_judged():
    vectors = volrecon.paths.saddle(240, source_to_axis=120, source_to_detector=240, pixel_size=2, height=30)
    keys = {"beam": "cone", "values": "line_integrals", "vectors": vectors}
    assert "cannot be checked" in assert_left_alone(project(BEADED_CYLINDER, keys, (32, 64)), keys).summary


def test_the_sample_is_bounded_whatever_the_number_of_views():
    view = project(BEADED_CYLINDER, cone([0.0]), (64, 64))

    class Counted:
        dtype = np.dtype("f4")
        pixels = 0

        def __init__(self, count):
            self.shape = (count, 64, 64)

        def __getitem__(self, key):
            piece = np.broadcast_to(view, self.shape)[key]
            self.pixels += piece.size
            return piece

    for count in (2_000, 200_000):
        views = Counted(count)
        checked(views, cone(circle(count)))
        assert 0 < views.pixels < 300 * view.size


def test_strict_stops_before_the_work_and_no_check_skips(tmp_path, capsys, on_threads):
    keys, detector = SCANS["fan"]
    command = write_scan(tmp_path, PHANTOM, keys, detector)
    wrong = [*command[:-1], str(write_geometry(tmp_path / "wrong.toml", {**keys, "axis_column": 35})), "--workers", "1"]
    assert main([*wrong, "--strict"]) == 2
    assert "axis_column = 31.5" in capsys.readouterr().err
    assert not (tmp_path / "volume.zarr").exists()
    assert main([*wrong, "--no-check"]) == 0
    assert volrecon.open_volume(tmp_path / "volume.zarr").record["check"]["summary"] == "not checked"
    assert main([*command, "--workers", "1", "--strict", "--overwrite"]) == 0


def test_a_strict_batch_leaves_out_only_the_doubtful_scan(tmp_path, on_threads):
    for name, column in (("right", 31.5), ("wrong", 35)):
        keys, detector = SCANS["fan"]
        (tmp_path / name).mkdir()
        write_scan(tmp_path / name, PHANTOM, keys, detector)
        with (tmp_path / name / "geometry.toml").open("a") as file:
            file.write(f"axis_column = {column}\n")
    jobs = "".join(
        f'[[jobs]]\ninput = "{name}/views.npy"\ngeometry = "{name}/geometry.toml"\noutput = "{name}.zarr"\n'
        for name in ("wrong", "right")
    )
    (tmp_path / "jobs.toml").write_text(f"[defaults]\nstrict = true\n{jobs}")
    assert main(["batch", str(tmp_path / "jobs.toml"), "--workers", "1"]) != 0
    assert volrecon.open_volume(tmp_path / "right.zarr").shape[0] == 1
    assert not (tmp_path / "wrong.zarr").exists()
