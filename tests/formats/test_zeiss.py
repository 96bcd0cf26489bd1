"""The only public .txrm has no distances, reference or shifts, so this builds one that has."""

import numpy as np
import pytest
from samples import opened, write_compound_file
from support import circle, error, lumpy, project, reconstruct

import volrecon

PHANTOM, VIEWS, SIDE, GRID = lumpy(22), 120, 64, {"shape": (12, 48, 48), "voxel_size": 1}


@pytest.fixture(scope="module")
def streams():
    """Magnified 2.5 times, with a detector that is dithered by up to three pixels."""
    rng, angles, pitch = np.random.default_rng(0), circle(VIEWS) - 180, 2.5
    shifts, flat = rng.uniform(-3, 3, (VIEWS, 2)), rng.uniform(2e4, 3e4, (SIDE, SIDE))
    cos, sin = np.cos(np.radians(angles)), np.sin(np.radians(angles))
    folders = {"ImageData1": {}, "ImageData2": {}}
    for view in range(VIEWS):
        ray, across = np.array([-sin[view], cos[view], 0]), np.array([cos[view], sin[view], 0])
        vector = np.r_[-200 * ray, 300 * ray + pitch * (shifts[view, 1] * across + [0, 0, shifts[view, 0]])]
        keys = {"beam": "cone", "vectors": [np.r_[vector, pitch * across, 0, 0, pitch]] * 2}
        integrals = project(PHANTOM, keys, (SIDE, SIDE))[0]
        folders[f"ImageData{view // 100 + 1}"][f"Image{view + 1}"] = (flat * np.exp(-integrals)).round().astype("<u2")
    counts = {"NoOfImages": VIEWS + 1, "ImagesTaken": VIEWS, "ImageHeight": SIDE, "ImageWidth": SIDE, "DataType": 5}
    lengths = {"Angles": -angles, "StoRADistance": -200, "DtoRADistance": 300, "PixelSize": 1000}
    return {
        **folders,
        "ImageInfo": {
            name: np.array(value, "<u4" if name in counts else "<f4") for name, value in {**counts, **lengths}.items()
        },
        "ReferenceData": {"Image": flat.astype("<f4"), "DataType": np.uint32(10)},
        "Alignment": {"Y-Shifts": shifts[:, 0].astype("<f4"), "X-Shifts": shifts[:, 1].astype("<f4")},
    }


def test_a_cone_beam_with_a_reference_and_shifts(streams, tmp_path):
    write_compound_file(tmp_path / "scan.txrm", streams)
    volume = reconstruct(volrecon.open_scan(tmp_path / "scan.txrm"), **GRID)
    assert volume.record["method"] == "fdk"
    assert error(volume, PHANTOM) < 0.02


def test_a_missing_view_is_named(streams, tmp_path):
    write_compound_file(tmp_path / "scan.txrm", {**streams, "ImageData2": {}})
    with pytest.raises(volrecon.InputError, match=r"ImageData2/Image1\d\d"):
        reconstruct(volrecon.open_scan(tmp_path / "scan.txrm"), **GRID)


@pytest.fixture
def many_references(streams):
    """Two references before the scan and one after, whose mean is the true one."""
    flat = streams["ReferenceData"]["Image"]
    dates = np.array([f"01/02/2020 10:{view // 60 + 1:02}:{view % 60:02}.5" for view in range(VIEWS)], "S40")
    references = {
        "Image1": 1.1 * flat,
        "Image2": 1.1 * flat,
        "Image3": 0.8 * flat,
        "DataType": np.uint32(10),
        "TotalRefImages": np.uint32(3),
        "ImageInfo": {"Date": np.array(["01/02/2020 10:00:00", "01/02/2020 10:00:01", "01/02/2020 11:00:00"], "S40")},
    }
    others = {name: folder for name, folder in streams.items() if name != "ReferenceData"}
    return {**others, "ImageInfo": {**streams["ImageInfo"], "Date": dates}, "MultiReferenceData": references}


def test_many_references_are_used_with_their_times(many_references, tmp_path):
    write_compound_file(tmp_path / "scan.txrm", many_references)
    assert opened(tmp_path / "scan.txrm").flat_times.tolist() == [0, 0, VIEWS]
    assert error(reconstruct(volrecon.open_scan(tmp_path / "scan.txrm"), **GRID), PHANTOM) < 0.02
    del many_references["MultiReferenceData"]["Image3"]
    write_compound_file(tmp_path / "scan.txrm", many_references)
    with pytest.raises(volrecon.InputError, match="MultiReferenceData/Image3"):
        volrecon.open_scan(tmp_path / "scan.txrm")


def test_references_of_another_exposure_are_named(many_references, tmp_path):
    many_references["ImageInfo"]["ExpTimes"] = np.full(VIEWS, 2, "<f4")
    for seconds, warnings in ((2, 0), (1, 1)):
        many_references["MultiReferenceData"]["ImageInfo"]["ExpTimes"] = np.full(3, seconds, "<f4")
        write_compound_file(tmp_path / "scan.txrm", many_references)
        assert ["ExpTimes" in warning for warning in opened(tmp_path / "scan.txrm").warnings] == [True] * warnings
