import json

import numpy as np
import pytest
import zarr
from PIL import Image
from support import BEAD_AT, BEADED_CYLINDER, circle, cone, reconstruct, scan_of

import volrecon


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("volume") / "v.zarr"
    scan = scan_of(BEADED_CYLINDER, cone(circle(90)), (40, 64))
    reconstruct(scan, path, shape=(67, 141, 270), voxel_size=(0.4, 0.3, 0.2), grid_center=(1, -2, 3), filter="hann")
    return path


def test_every_level_shows_the_bead_at_its_place(stored):
    group = zarr.open_group(stored, mode="r")
    multiscale = group.attrs["ome"]["multiscales"][0]
    assert group.attrs["ome"]["version"] == "0.5"
    assert [dataset["path"] for dataset in multiscale["datasets"]] == sorted(group.array_keys()) == list("0123")
    for dataset in multiscale["datasets"]:
        level, (scale, shift) = group[dataset["path"]], dataset["coordinateTransformations"]
        assert (level.dtype, level.metadata.dimension_names) == (np.float32, ("z", "y", "x"))
        places = np.moveaxis(np.indices(level.shape), 0, -1) * scale["scale"] + shift["translation"]
        near = np.linalg.norm(places - BEAD_AT, axis=-1) < 7
        excess = level[:][near] - 0.02
        np.testing.assert_allclose(excess @ places[near] / excess.sum(), BEAD_AT, atol=0.05)


def test_a_level_is_the_mean_of_the_one_below(stored):
    group = zarr.open_group(stored, mode="r")
    fine = np.pad(group["0"][:], [(0, 1), (0, 1), (0, 0)], "edge")
    np.testing.assert_allclose(group["1"][:], fine.reshape(34, 2, 71, 2, 135, 2).mean(axis=(1, 3, 5)), atol=1e-8)


def test_the_record_holds_the_settings(stored):
    record = volrecon.open_volume(stored).record
    assert (record["format_version"], record["method"], record["settings"]["filter"]) == (2, "fdk", "hann")
    assert record["geometry"]["source_to_axis"] == 200
    assert sorted(path.name for path in stored.parent.iterdir()) == ["v.zarr"]
    assert "hann" in volrecon.info(stored)


def test_a_newer_format_is_refused(stored, tmp_path):
    group = json.loads((stored / "zarr.json").read_text())
    group["attributes"]["volrecon"]["format_version"] = 99
    (tmp_path / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(volrecon.InputError, match="Upgrade"):
        volrecon.open_volume(tmp_path)


def test_a_preview_is_true_to_scale_and_the_right_way_up(stored, tmp_path):
    volrecon.preview(stored, tmp_path / "p.png", at=BEAD_AT, window=(0.03, 0.06))
    pixels_a_mm = 512 / 54
    panel = np.asarray(Image.open(tmp_path / "p.png"))[28 : 28 + round(42.3 * pixels_a_mm), 16 : 16 + 512].astype(float)
    down, right = (np.indices(panel.shape) * panel).sum(axis=(1, 2)) / panel.sum() / pixels_a_mm
    np.testing.assert_allclose([19.15 - down, right - 24], BEAD_AT[1:], atol=0.2)


def test_a_preview_replaces_only_a_preview(stored, tmp_path):
    for _ in range(2):
        volrecon.preview(stored, tmp_path / "p.png")
    Image.new("L", (4, 4)).save(tmp_path / "photo.png")
    with pytest.raises(volrecon.InputError, match="not a preview"):
        volrecon.preview(stored, tmp_path / "photo.png")
