"""A field that changes the geometry or the values is used, or is named in a warning."""

import zlib

import h5py
import numpy as np
import pytest
import samples
import scipy.io
import tifffile
from samples import BRUKER, C_ARM, COUNTS, NIKON, PHOENIX, XRE, opened, pixels, write_images, write_vendor
from support import circle, cone, error, lumpy, project, reconstruct

import volrecon
from volrecon._formats.readers import metaimage

XRE_HEADER = "data settings XRE.txt"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("s.xtekct", NIKON + "CentreOfRotationTop=0.0\nCentreOfRotationBottom=0.0"),
        ("s.xtekct", NIKON + "ObjectOffsetX=0\nObjectRoll=0"),
        ("s.pca", PHOENIX + "CalibValue=0.000"),
    ],
)
def test_a_zero_means_that_the_axis_is_not_calibrated(tmp_path, name, text):
    contents = opened(write_vendor(tmp_path, name, text))
    assert contents.keys["axis_column"] == "auto"
    assert "axis_column" in contents.assumed
    assert "angles" in contents.unconfirmed


def test_nikons_later_header_has_the_axis(tmp_path):
    write_vendor(tmp_path, "s.xtekct", NIKON + "ObjectOffsetX=0")
    (tmp_path / "s_recon.xtekct").write_text(NIKON + "CentreOfRotationTop=4\nCentreOfRotationBottom=4")
    for path in (tmp_path, tmp_path / "s.xtekct", tmp_path / "s_recon.xtekct"):
        contents = opened(path)
        assert contents.keys["detector_offset"] == [0, 4]
        assert "axis_column" not in contents.keys


def test_nikons_list_is_used_where_the_steps_are_uneven(tmp_path):
    angles = [0, 50, 120, 200, 240, 300, 360]
    (tmp_path / "_ctdata.txt").write_text(
        "Projections\tFrames\n6\t1\nProjection\tAngle(deg)\tTime(s)\n"
        + "".join(f"{view + 1}\t{angle}\t{3 * view}\n" for view, angle in enumerate(angles))
    )
    assert opened(write_vendor(tmp_path, "s.xtekct", NIKON)).keys["angles"].tolist() == angles[:6]


@pytest.mark.parametrize(
    ("name", "text", "field"),
    [
        ("s.xtekct", NIKON + "CoefX2=0.25", "CoefX2"),
        ("s.xtekct", NIKON + "Scattering=5", "Scattering"),
        ("s.pca", PHOENIX + "[Multiscan]\nActive=1", "Multiscan"),
        ("s.pca", PHOENIX + "[BHC_Values]\nBHC_Param=7", "BHC_Param"),
        ("s.log", BRUKER + "Number of connected scans=3\nCurrent scan number=2", "part 2 of 3"),
        ("s.log", BRUKER + "Number Of Horizontal Offset Positions=2", "Horizontal Offset Positions"),
        ("s.log", BRUKER + "Geometrical Correction=OFF", "Geometrical Correction"),
        ("s.log", BRUKER + "Flat Field Correction=OFF", "Flat Field Correction"),
        ("s.log", BRUKER + "Camera Offset=ON", "Camera Offset"),
        ("s.log", BRUKER + "Image crop origin Y=100", "Image crop origin Y"),
        ("s.log", BRUKER + "Scaled Image Pixel Size (um)=1020", "Scaled Image Pixel Size"),
        (XRE_HEADER, XRE + 'Skew = "0.5"', "Skew"),
        (XRE_HEADER, XRE + 'COR = "30"\nHC = "20"', "HC"),
        (XRE_HEADER, XRE.replace('binning = "1"', 'binning = "2"'), "import binning"),
        (XRE_HEADER, XRE.replace("0;0;63;31", "0;0;31;31"), "import ROI"),
        (XRE_HEADER, XRE.replace('Voxel size = "1.0"', 'Voxel size = "2.0"'), "Voxel size"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_field_that_is_not_used_is_named(tmp_path, name, text, field):
    samples.xre(tmp_path)
    warnings = opened(write_vendor(tmp_path, name, text)).warnings
    assert [field in warning for warning in warnings] == [True]


@pytest.mark.parametrize("name", ["nikon", "bruker", "phoenix", "xre", "zeiss", "rtk", "multi-frame dicom"])
def test_an_ordinary_scan_gets_no_warning(tmp_path, name):
    assert opened(samples.SAMPLES[name](tmp_path)[0]).warnings == []


def test_only_early_skyscans_count_their_preview(tmp_path):
    log = BRUKER.replace("Files=6", "Files=7")
    assert opened(write_vendor(tmp_path, "s.log", log.replace("1272", "1172"))).images.shape[0] == 6
    with pytest.raises(volrecon.InputError, match="promises 7 views"):
        opened(write_vendor(tmp_path, "s.log", log))


def test_the_logs_of_nrecon_and_of_a_drift_reference_are_no_further_scans(tmp_path):
    write_vendor(tmp_path, "s.log", BRUKER)
    for name in ("s_rec.log", "s_iif.log"):
        (tmp_path / name).write_text(BRUKER.replace("Files=6", "Files=2"))
    assert opened(tmp_path).images.shape[0] == 6


def test_two_camera_positions_in_separate_images_are_refused_by_name(tmp_path):
    log = BRUKER + "Number Of Horizontal Offset Positions=2"
    for text in (log, log.replace("Files=6", "Files=12")):
        with pytest.raises(volrecon.InputError, match="Horizontal Offset Positions=2"):
            opened(write_vendor(tmp_path, "s.log", text, images=np.tile(COUNTS, (2, 1, 1))))


def test_brukers_shifts_are_used_unless_they_are_in_the_images(tmp_path):
    log, _ = samples.bruker(tmp_path)
    assert opened(log).keys["detector_shifts"][4].tolist() == [-2 * 2.0, 1 * 2.0]
    log.write_text(BRUKER + "TS modified at=February27")
    assert "detector_shifts" not in opened(log).keys


@pytest.mark.parametrize("rows", [1, 24])
def test_an_xre_folder_needs_no_geometry(tmp_path, rows):
    phantom = lumpy(26)
    keys = cone(np.linspace(0, 360, 121), detector_offset=[4 * (rows > 1), 0], axis_column=29.2)
    write_images(tmp_path, "di{:06}.tif", np.full((1, rows, 64), 500, "u2"))
    write_images(tmp_path, "io{:06}.tif", np.full((2, rows, 64), 40500, "u2"))
    counts = (500 + 4e4 * np.exp(-project(phantom, keys, (rows, 64))[:, ::-1])).round().astype("u2")
    text = XRE.replace('"6"', '"121"').replace("63;31", f"63;{rows - 1}") + 'COR = "31"\nVC = "13.5"'
    write_vendor(tmp_path, XRE_HEADER, text, "scan_{:06}.tif", counts)
    volume = reconstruct(volrecon.open_scan(tmp_path), shape=(min(rows, 12), 52, 52), voxel_size=1)
    assert error(volume, phantom) < 0.016


@pytest.mark.parametrize("increments", [[0, 30, 60, 90, 120, 150], [0, 30, 30, 30, 30, 30], 30])
def test_a_c_arm_run_states_its_geometry(tmp_path, increments):
    tags = {**C_ARM, "PositionerPrimaryAngleIncrement": increments, "PositionerSecondaryAngle": 15}
    contents = opened(samples.write_dicom(tmp_path / "s.dcm", COUNTS, PixelIntensityRelationship="LOG", **tags))
    assert contents.keys["angles"].tolist() == [-90, -60, -30, 0, 30, 60]
    assert [contents.keys[key] for key in ("beam", "source_to_axis", "source_to_detector")] == ["cone", 200, 400]
    assert "SecondaryAngle" in contents.warnings[0]
    assert "LOG" in contents.warnings[1]


@pytest.mark.parametrize(
    ("array", "axes"),
    [
        (COUNTS, None),
        (COUNTS[:, 0], None),
        (COUNTS[:, 0].T, "column,view"),
        (COUNTS.transpose(1, 2, 0), "row,column,view"),
    ],
)
def test_both_versions_of_matlab_give_the_same_views(tmp_path, array, axes):
    scipy.io.savemat(tmp_path / "7.mat", {"p": array})
    samples.write_matlab_73(tmp_path / "73.mat", {"p": array, "angles": np.arange(6.0)})
    for name in ("7.mat", "73.mat"):
        expected = COUNTS if array.ndim == 3 else COUNTS[:, :1]
        np.testing.assert_array_equal(pixels(opened(tmp_path / name, axes=axes).images), expected)


def test_helsinkis_structure_in_matlab_73(tmp_path):
    parameters = {"distanceSourceOrigin": 200, "distanceSourceDetector": 400, "pixelSizePost": 2, "angles": circle(6)}
    fields = {f"CtData/parameters/{name}": value for name, value in parameters.items()}
    contents = opened(samples.write_matlab_73(tmp_path / "s.mat", {"CtData/sinogram": COUNTS[:, 0], **fields}))
    np.testing.assert_array_equal(pixels(contents.images), COUNTS[:, :1])
    assert contents.keys["source_to_detector"] == 400
    assert contents.keys["angles"].tolist() == circle(6).tolist()


def test_metaimages_other_names_for_spacing_and_direction(tmp_path):
    def vectors(*lines):
        return opened(samples.write_metaimage(tmp_path / "s.mhd", COUNTS.tobytes(), *lines)).keys["vectors"]

    samples.rtk(tmp_path)
    expected = vectors("ElementSpacing = 2 3 1", "TransformMatrix = -1 0 0 0 1 0 0 0 1")
    assert expected[0, 6:].tolist() == [-2, 0, 0, 0, 0, 3]
    np.testing.assert_array_equal(vectors("ElementSize = 2 3 1", "Orientation = -1 0 0 0 1 0 0 0 1"), expected)
    (tmp_path / "s.xml").unlink()
    assert "Orientation" in opened(tmp_path / "s.mhd").warnings[0]


def test_a_compressed_metaimage_is_read_in_any_order(tmp_path, monkeypatch):
    monkeypatch.setattr(metaimage, "_LEAST_BOOKMARK_GAP", COUNTS[0].nbytes)
    monkeypatch.setattr(metaimage, "_PIECE", 1000)
    path = samples.write_metaimage(tmp_path / "s.mha", zlib.compress(COUNTS.tobytes()), "CompressedData = True")
    order = [3, 5, 0, 2, 4, 1, 5]
    np.testing.assert_array_equal(opened(path).images.read(np.array(order)), COUNTS[order])
    path.write_bytes(path.read_bytes()[:-4] + b"sum?")
    with pytest.raises(volrecon.InputError, match="damaged"):
        pixels(opened(path).images)


def test_a_headers_mark_between_thousands_is_no_decimal_one(tmp_path):
    log = BRUKER.replace("=256", "=57,000")
    with pytest.raises(volrecon.InputError, match="Reference Intensity is 57,000"):
        opened(write_vendor(tmp_path, "s.log", log.replace("=400", "=400.25")))
    german = BRUKER.replace("=200", "=200,125").replace("=400", "=400,25").replace("[Acq", "Software Version=1.8\n[Acq")
    assert opened(write_vendor(tmp_path, "s.log", german)).keys["source_to_axis"] == 200.125


def test_phoenix_table_by_its_headings(tmp_path):
    header = write_vendor(tmp_path, "s.pca", PHOENIX)
    table = "datos|x\nRotPos\tU\tImgNr\tCValue\n" + "".join(f"{50 * n}\t200\t{n + 1}\t{n}\n" for n in range(6))
    (tmp_path / "s.pcp").write_text(table)
    assert opened(header).keys["angles"].tolist() == [0, 50, 100, 150, 200, 250]
    assert "CValue" in opened(header).warnings[0]
    (tmp_path / "s.pcp").write_text(table.replace("\n50\t", "\n\t"))
    with pytest.raises(volrecon.InputError, match="RotPos"):
        opened(header)


@pytest.mark.parametrize("calibration", [2.5, -2.5, 0])
def test_the_views_settle_the_sign_of_phoenix_calibration(tmp_path, calibration):
    phantom = lumpy(26)
    views = project(phantom, cone(circle(120), axis_column=34), (32, 64))
    header = PHOENIX.replace("Images=6", "Images=120").replace("=256", "=50000") + f"CalibValue={calibration}"
    write_vendor(tmp_path, "s.pca", header, images=(5e4 * np.exp(-views[:, ::-1])).round().astype("u2"))
    assert error(reconstruct(volrecon.open_scan(tmp_path), shape=(8, 52, 52), voxel_size=1), phantom) < 0.016


@pytest.mark.parametrize("word", ["True", "T", "1"])
def test_metaimages_words_for_true(tmp_path, word):
    path = samples.write_metaimage(tmp_path / "s.mha", COUNTS.astype(">u2").tobytes(), f"ElementByteOrderMSB = {word}")
    np.testing.assert_array_equal(pixels(opened(path).images), COUNTS)


def test_an_unknown_field_of_rtk_is_named(tmp_path):
    path, _ = samples.rtk(tmp_path)
    fields = "<CollimationUInf>20</CollimationUInf><CollimationUSup>1.79769313486232e+308</CollimationUSup>"
    (tmp_path / "s.xml").write_text((tmp_path / "s.xml").read_text().replace("<Projection>", "<Projection>" + fields))
    assert "has CollimationUInf, which" in opened(path).warnings[0]


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"extratags": [(274, 3, 1, 4, True)]}, "Orientation"),
        ({"imagej": True, "metadata": {"axes": "ZCYX"}}, "channels and slices"),
        ({"imagej": True, "metadata": {"cf": 0, "c0": -32768, "c1": 1}}, "calibration"),
    ],
)
def test_a_tag_of_tiff_that_is_not_used_is_named(tmp_path, options, field):
    tifffile.imwrite(tmp_path / "s.tif", COUNTS.reshape(3, 2, 32, 64), photometric="minisblack", **options)
    assert field in " ".join(opened(tmp_path / "s.tif").warnings)


@pytest.mark.parametrize(
    "tag",
    [{"TableMotion": "DYNAMIC"}, {"FieldOfViewRotation": 90}, {"ModalityLUTSequence": []}],
    ids=str,
)
def test_a_tag_of_dicom_that_is_not_used_is_named(tmp_path, tag):
    [warning] = opened(samples.write_dicom(tmp_path / "s.dcm", COUNTS, **C_ARM, **tag)).warnings
    assert next(iter(tag)) in warning


def test_a_scale_of_hdf5_that_is_not_used_is_named(tmp_path):
    path, _ = samples.exchange(tmp_path)
    with h5py.File(path, "a") as file:
        file["exchange/data"].attrs.update(scale_factor=0.5, add_offset=0.0)
    assert "has scale_factor, but" in opened(path).warnings[0]
