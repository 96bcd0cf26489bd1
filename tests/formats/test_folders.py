"""Folders of images: which files are the views, in which order, and which are the fields."""

import itertools

import numpy as np
import pytest
import tifffile
from samples import COUNTS, KEYS, opened, pixels, write_dicom, write_image, write_images, write_ome_series

import volrecon

BEFORE = np.full((3, 32, 64), 300, "u2")
AFTER = np.full((1, 32, 64), 260, "u2")


@pytest.mark.parametrize(
    ("views", "before", "after"),
    [
        ("Tomo/s_{}.tif", "Flat_Before/s_{}.tif", "Flat_After/s_{}.tif"),
        ("s_Tomo_{}.tif", "s_Flat_Before_{}.tif", "s_Flat_After_{}.tif"),
        ("p{}.tif", "preflat{}.tif", "postflat{}.tif"),
        ("p{}.tif", "flats/start_{}.tif", "flats/end_{}.tif"),
        ("p{}.tif", "flat_{}.tif", "flats after/{}.tif"),
        ("views/{}.png", "flat9/{}.png", "flat10/{}.png"),
        ("p{}.dcm", "flat_before_{}.dcm", "flat_after_{}.dcm"),
    ],
)
def test_flats_before_and_after_are_both_used_in_their_order(tmp_path, views, before, after):
    for pattern, images in ((views, COUNTS), (before, BEFORE), (after, AFTER)):
        write_images((tmp_path / pattern).parent, (tmp_path / pattern).name, images)
    contents = opened(tmp_path)
    np.testing.assert_array_equal(pixels(contents.images), COUNTS)
    assert pixels(contents.fields["flats"])[:, 0, 0].tolist() == [300, 300, 300, 260]
    assert contents.flat_times.tolist() == [0, 0, 0, 6]
    assert contents.warnings == []


def test_flats_that_are_numbered_along_with_the_views(tmp_path):
    write_images(tmp_path, "ob_{:04}.tif", BEFORE)
    write_images(tmp_path, "tomo_{:04}.tif", COUNTS, first=3)
    write_images(tmp_path, "ob_{:04}.tif", AFTER, first=9)
    assert opened(tmp_path).flat_times.tolist() == [0, 0, 0, 6]


def test_flats_of_no_clear_relation_get_a_warning(tmp_path):
    write_images(tmp_path, "p{}.tif")
    write_images(tmp_path / "flats", "{}.tif", BEFORE)
    write_images(tmp_path / "flats_old", "{}.tif", AFTER)
    assert "flats_old" in opened(tmp_path).warnings[0]


@pytest.mark.parametrize("pattern", ["{:g}.tif", "img_{:.2f}deg.tif", "80kV {:07.2f}.png"])
def test_files_named_by_their_angle_alone(tmp_path, pattern):
    angles = [-30.5, -0.25, 0, 9.5, 10.25, 120]
    for angle, image in zip(angles, COUNTS, strict=True):
        write_image(tmp_path / pattern.format(angle), image)
    contents = opened(tmp_path)
    np.testing.assert_array_equal(pixels(contents.images), COUNTS)
    assert contents.keys["angles"].tolist() == angles


def test_a_missing_angle_is_named(tmp_path):
    for angle in np.delete(np.arange(24) * 7.5, 5):
        write_image(tmp_path / f"{angle}.tif", COUNTS[0])
    with pytest.raises(volrecon.InputError, match=r"after 30\.0\.tif; missing: 37\.5"):
        opened(tmp_path)


def test_previews_are_not_taken_for_the_scan(tmp_path):
    write_images(write_images(tmp_path / "tiffs", "p{}.tif"), "p{}.jpg", 0 * COUNTS)
    np.testing.assert_array_equal(pixels(opened(tmp_path / "tiffs").images), COUNTS)
    np.save(write_images(tmp_path / "array", "p{}.jpg", 0 * COUNTS) / "s.npy", COUNTS)
    np.testing.assert_array_equal(pixels(opened(tmp_path / "array").images), COUNTS)
    write_images(write_images(tmp_path / "edf", "p{}.edf"), "plot{}.png", 0 * COUNTS[:1])
    np.testing.assert_array_equal(pixels(opened(tmp_path / "edf").images), COUNTS)


def test_a_folder_that_cannot_be_read_says_what_it_holds(tmp_path):
    write_images(write_images(tmp_path, "p{}.xim"), "p{}.his", COUNTS[:1])
    with pytest.raises(volrecon.InputError, match=r"6 \.xim files, 1 \.his file\)"):
        opened(tmp_path)
    with pytest.raises(volrecon.InputError, match="--raw"):
        opened(write_images(tmp_path, "p{}.raw"))


def test_raw_files_with_their_flats(tmp_path):
    write_images(write_images(tmp_path, "p{}.raw"), "flat{}.raw", BEFORE)
    np.testing.assert_array_equal(pixels(opened(tmp_path, raw="uint16,1,32,64,8").fields["flats"]), BEFORE)
    with pytest.raises(volrecon.InputError, match="has 7 views"):
        opened(tmp_path, raw="uint16,7,32,64,8")


def test_an_ome_series_is_in_the_order_of_its_description(tmp_path):
    write_ome_series(tmp_path, [f"p{number}.ome.tif" for number in (3, 0, 5, 1, 2, 4)], 1)
    for path in (tmp_path, tmp_path / "p1.ome.tif"):
        np.testing.assert_array_equal(pixels(opened(path).images), COUNTS)
    (tmp_path / "p5.ome.tif").unlink()
    with pytest.raises(volrecon.InputError, match=r"p5\.ome\.tif is missing"):
        opened(tmp_path)


def test_a_tiff_whose_tiles_were_never_written(tmp_path):
    tiles = iter([COUNTS[0, :, :32], None])
    tifffile.imwrite(write_images(tmp_path, "p{}.tif") / "p3.tif", tiles, shape=(32, 64), dtype="u2", tile=(32, 32))
    with pytest.raises(volrecon.InputError, match=r"p3\.tif.*never written"):
        pixels(opened(tmp_path).images)


def test_dicom_files_are_in_the_order_of_their_instances(tmp_path):
    for number, image in enumerate(COUNTS):
        write_dicom(
            tmp_path / f"IM{5 * number % 6}", image, InstanceNumber=number + 1, RescaleSlope=2, RescaleIntercept=-1
        )
    np.testing.assert_array_equal(pixels(opened(tmp_path).images), 2 * COUNTS - 1)
    (tmp_path / "IM4").unlink()
    with pytest.raises(volrecon.InputError, match="after instance 2"):
        opened(tmp_path)


def test_reconstructed_dicom_slices_are_refused(tmp_path):
    for z, image in enumerate(COUNTS):
        write_dicom(tmp_path / f"{z}.dcm", image, ImagePositionPatient=[0, 0, z])
    with pytest.raises(volrecon.InputError, match="reconstructed slices"):
        opened(tmp_path)


def test_one_image_is_a_sinogram(tmp_path):
    write_image(tmp_path / "s.tif", COUNTS[:, 0])
    assert volrecon.open_scan(tmp_path / "s.tif", KEYS).shape == (6, 1, 64)
    write_image(tmp_path / "radon.tif", COUNTS[:, 0].T)
    np.testing.assert_array_equal(pixels(opened(tmp_path / "radon.tif", axes="column,view").images), COUNTS[:, :1])


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_any_order_of_axes(tmp_path, order):
    np.save(tmp_path / "s.npy", COUNTS.transpose(order))
    images = opened(tmp_path / "s.npy", axes=",".join(["view", "row", "column"][axis] for axis in order)).images
    np.testing.assert_array_equal(images.read(np.array([5, 2, 3]), np.s_[4:9, 7:20]), COUNTS[[5, 2, 3], 4:9, 7:20])


@pytest.mark.parametrize(("axes", "message"), [("view,view,row", "in the order"), ("column,view", "all three")])
def test_wrong_axes(tmp_path, axes, message):
    np.save(tmp_path / "s.npy", COUNTS)
    with pytest.raises(volrecon.InputError, match=message):
        opened(tmp_path / "s.npy", axes=axes)


def level(value, count=2):
    return np.full((count, 32, 64), value, "u2")


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("flats/before/i{}.tif", "flats/after/i{}.tif"),
        ("open_beam_start/i{}.tif", "open_beam_end/i{}.tif"),
        ("tomo/OpenBeamStart{}.tif", "tomo/OpenBeamEnd{}.tif"),
        ("tomo/ref{:04}_0000.tif", "tomo/ref{:04}_0006.tif"),
    ],
)
def test_more_names_and_places_of_flats(tmp_path, before, after):
    write_images(tmp_path / "tomo", "p{}.tif")
    for pattern, value in ((before, 280), (after, 300)):
        write_images((tmp_path / pattern).parent, (tmp_path / pattern).name, level(value))
    contents = opened(tmp_path)
    levels = pixels(contents.fields["flats"])[:, 0, 0]
    assert sorted(zip(contents.flat_times, levels, strict=True)) == [(0, 280), (0, 280), (6, 300), (6, 300)]


def test_esrfs_medians_stand_for_their_frames(tmp_path):
    write_images(tmp_path, "rock_{:04}.tif")
    for pattern, value in (("refHST{:04}.tif", 280), ("ref{:04}_0000.tif", 290), ("darkend{:04}.tif", 50)):
        write_images(tmp_path, pattern, level(value, 2 if value == 290 else 1))
    fields = opened(tmp_path).fields
    assert {role: field.mean().max() for role, field in fields.items()} == {"flats": 280}


@pytest.mark.parametrize(
    ("name", "step", "are_angles"), [("{}.tif", 30, True), ("{:05.1f}.tif", 60, True), ("{}.tif", 10, False)]
)
def test_whole_angles_as_names(tmp_path, name, step, are_angles):
    for view, image in enumerate(COUNTS):
        write_image(tmp_path / name.format(step * view), image)
    assert list(opened(tmp_path).keys.get("angles", [])) == list(range(0, 6 * step, step)) * are_angles
