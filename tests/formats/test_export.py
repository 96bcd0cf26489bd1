"""Each export is read back by a library that had no part in writing it."""

import json
from pathlib import Path

import numpy as np
import pyfive
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from PIL import Image
from support import BEADED_CYLINDER, circle, cone, reconstruct, scan_of

import volrecon
from volrecon._cli.main import main

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("volume") / "v.zarr"
    scan = scan_of(BEADED_CYLINDER, cone(circle(90)), (40, 64))
    reconstruct(scan, path, shape=(9, 70, 50), voxel_size=(1.5, 0.5, 0.8), grid_center=(1, -2, 3))
    return path


def assert_same_place(image, volume):
    assert image.GetSpacing() == pytest.approx(volume.voxel_size[::-1])
    assert image.GetOrigin() == pytest.approx(volume.origin[::-1])
    assert image.GetDirection() == pytest.approx(np.eye(3).ravel())


@pytest.mark.parametrize("name", ["v.nrrd", "v.nii", "v.nii.gz"])
def test_nrrd_and_nifti(stored, tmp_path, name):
    assert main(["export", str(stored), str(tmp_path / name)]) == 0
    image, volume = sitk.ReadImage(tmp_path / name), volrecon.open_volume(stored)
    assert_same_place(image, volume)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image), volume)


def test_dicom_in_hounsfield_units(stored, tmp_path):
    with pytest.raises(volrecon.InputError, match="--water"):
        volrecon.export(stored, tmp_path / "series", format="dicom")
    volrecon.export(stored, tmp_path / "series", format="dicom", water=0.02)
    image, volume = (
        sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "series"))),
        volrecon.open_volume(stored),
    )
    assert_same_place(image, volume)
    np.testing.assert_allclose(sitk.GetArrayFromImage(image), np.asarray(volume) / 0.02 * 1000 - 1000, atol=0.501)


@pytest.mark.parametrize("format", ["tiff", "bigtiff", "tiff-stack"])
@pytest.mark.parametrize("dtype", ["float32", "uint16", "uint8"])
def test_tiff_with_imagejs_calibration(stored, tmp_path, format, dtype):
    window, volume = None if dtype == "float32" else (0.01, 0.05), volrecon.open_volume(stored)
    volrecon.export(stored, tmp_path / "out", format=format, dtype=dtype, window=window)
    path, page = (tmp_path / "out" / "slice_000005.tif", 0) if format == "tiff-stack" else (tmp_path / "out", 5)
    with Image.open(path) as image, tifffile.TiffFile(path) as tiff:
        assert tiff.is_bigtiff == (format == "bigtiff")
        notes = dict(line.split("=") for line in image.tag_v2[270].split())
        sizes = float(notes["spacing"]), 1 / float(image.tag_v2[283]), 1 / float(image.tag_v2[282])
        image.seek(page)
        values = np.asarray(image) * float(notes.get("c1", 1)) + float(notes.get("c0", 0))
    assert (notes["unit"], sizes) == ("mm", pytest.approx(volume.voxel_size))
    corner = (np.array([page, 0, 0]) - [float(notes[f"{axis}origin"]) for axis in "zyx"]) * sizes
    np.testing.assert_allclose(corner, np.add(volume.origin, [5 * 1.5, 0, 0]), atol=1e-6)
    np.testing.assert_allclose(values, np.clip(volume[5], *(window or (-1, 1))), atol=0.501 * float(notes.get("c1", 0)))


def test_hdf5(stored, tmp_path):
    volrecon.export(stored, tmp_path / "v.h5")
    with pyfive.File(str(tmp_path / "v.h5")) as file:
        volume = volrecon.open_volume(stored)
        np.testing.assert_array_equal(file["volume"][...], volume)
        assert tuple(file["volume"].attrs["origin"]) == volume.origin
        assert tuple(file["volume"].attrs["voxel_size"]) == volume.voxel_size


@pytest.mark.parametrize("name", ["v.h5", "v.nii.gz", "v.tif", "v.nrrd", "stack", "v.dcm"])
def test_only_an_export_is_replaced(stored, tmp_path, name):
    volrecon.export(stored, tmp_path / name, water=0.02)
    with pytest.raises(volrecon.InputError, match="--overwrite"):
        volrecon.export(stored, tmp_path / name, water=0.02)
    volrecon.export(stored, tmp_path / name, water=0.02, overwrite=True)
    (tmp_path / name / "mine.txt" if (tmp_path / name).is_dir() else tmp_path / name).write_text("mine")
    with pytest.raises(volrecon.InputError, match="not a volrecon export"):
        volrecon.export(stored, tmp_path / name, water=0.02, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_an_independent_validator_accepts_the_volume(stored):
    from ome_zarr_models.v05.image import Image as OmeImage

    assert len(OmeImage.from_zarr(zarr.open_group(stored, mode="r")).ome_attributes.multiscales[0].datasets) == 2


@pytest.mark.parametrize("version", [1, 2])
def test_stores_of_every_format_version_still_open(tmp_path, version):
    """The fixtures are never rewritten. A ball of 0.02 per mm and radius 5 lies at (0.5, -1, 2)."""
    scan_store = FIXTURES / f"scan-v{version}.zarr"
    volume_store = FIXTURES / f"volume-v{version}.zarr"
    for store in (scan_store, volume_store):
        assert json.loads((store / "zarr.json").read_text())["attributes"]["volrecon"]["format_version"] == version
        volrecon.verify(store)
    volume = volrecon.open_volume(volume_store)
    assert (volume.shape, volume.voxel_size, volume.origin) == ((4, 16, 16), (1, 1, 1), (-1.5, -7.5, -7.5))
    assert volume[2, 5:9, 8:12].mean() == pytest.approx(0.02, rel=0.02)
    again = reconstruct(volrecon.open_scan(scan_store), shape=(4, 16, 16))
    np.testing.assert_allclose(again, volume, atol=2e-4)
    assert "fdk" in volrecon.info(volume_store)
    volrecon.report(volume_store, tmp_path / "report.html")


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
def test_ome_zarr_04_has_the_volumes_levels_in_zarr_2(stored, tmp_path, dtype):
    from ome_zarr_models.v04.image import Image as OmeImage

    volrecon.export(stored, tmp_path / "old.zarr", format="ome-zarr-0.4", dtype=dtype)
    old, new = zarr.open_group(tmp_path / "old.zarr", mode="r"), zarr.open_group(stored, mode="r")
    assert not list((tmp_path / "old.zarr").rglob("zarr.json"))
    assert (tmp_path / "old.zarr" / "0" / "0" / "0" / "0").is_file()
    assert OmeImage.from_zarr(old).attributes.multiscales[0].version == "0.4"
    assert old.attrs["multiscales"][0]["datasets"] == new.attrs["ome"]["multiscales"][0]["datasets"]
    slope, intercept = (old.attrs["values"][name] for name in ("slope", "intercept"))
    for level in "01":
        tolerance = 1e-8 if dtype == "float32" else slope
        np.testing.assert_allclose(old[level][...] * slope + intercept, new[level][...], atol=tolerance)
