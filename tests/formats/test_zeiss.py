"""The only public .txrm has no distances, reference or shifts, so this builds one that has."""

import struct

import numpy as np
import pytest
from support import circle, error, lumpy, project, reconstruct

import volrecon

SECTOR, END, FREE, IN_TABLE = 4096, 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD
PHANTOM, VIEWS, SIDE, GRID = lumpy(22), 120, 64, {"shape": (12, 48, 48), "voxel_size": 1}


def write_compound_file(path, folders):
    """Version 4 of Microsoft's container. Streams are padded to whole sectors, so none goes in its mini stream."""
    table, sectors, entries = [IN_TABLE], [], []

    def store(content):
        count, first = -(-len(content) // SECTOR), len(table)
        table.extend([*range(first + 1, first + count), END])
        sectors.append(content.ljust(count * SECTOR, b"\0"))
        return first, count * SECTOR

    def enter(name, kind, sibling, child, place=(END, 0)):
        title = f"{name}\0".encode("utf-16-le")
        entries.append(struct.pack("<64sHBBIII36xIQ", title, len(title), kind, 1, FREE, sibling, child, *place))
        return len(entries)  # the root goes in front

    last_folder = FREE
    for folder, streams in folders.items():
        last = FREE
        for name, values in streams.items():
            last = enter(name, 2, last, FREE, store(values.tobytes()))
        last_folder = enter(folder, 1, last_folder, last)
    enter("Root Entry", 5, FREE, last_folder)
    directory, size = store(b"".join([entries[-1], *entries[:-1]]))
    header = struct.pack(
        "<8s16x5H6x10I", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", 0x3E, 4, 0xFFFE, 12, 6, size // SECTOR, 1, directory, 0,
        SECTOR, END, 0, END, 0, 0,
    )  # fmt: skip
    start = header.ljust(512, b"\xff").ljust(SECTOR, b"\0") + np.array(table, "<u4").tobytes().ljust(SECTOR, b"\xff")
    path.write_bytes(start + b"".join(sectors))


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
    lengths = {"Angles": angles, "StoRADistance": -200, "DtoRADistance": 300, "PixelSize": 1000}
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
