"""HDF5 reads what is absent as the fill value. volrecon names it."""

import os

import h5py
import numpy as np
import pytest
from samples import COUNTS, KEYS, opened, pixels

import volrecon


def write(path, frames, name="data", **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=frames, **options)


def write_virtual(path, sources, shape=COUNTS.shape, name="data"):
    """`sources` are (where, file name, shape)."""
    layout = h5py.VirtualLayout(shape, "u2")
    for where, file_name, source_shape in sources:
        layout[where] = h5py.VirtualSource(file_name, "data", source_shape)
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset(name, layout)
    return path


HALVES = {"frames": (np.s_[:3], np.s_[3:]), "in turn": (np.s_[::2], np.s_[1::2]), "rows": (np.s_[:, :9], np.s_[:, 9:])}


@pytest.fixture(params=HALVES)
def nested(request, tmp_path):
    (tmp_path / "parts").mkdir()
    sources = [(half, f"{number}.h5", COUNTS[half].shape) for number, half in enumerate(HALVES[request.param])]
    for half, name, _ in sources:
        write(tmp_path / "parts" / name, COUNTS[half])
    write_virtual(tmp_path / "parts" / "inner.h5", sources)
    return write_virtual(tmp_path / "scan.h5", [(np.s_[:], "parts/inner.h5", COUNTS.shape)])


@pytest.mark.parametrize("fault", ["missing", "without its dataset", "short", "cut off", "unwritten"])
def test_a_source_of_a_source_is_named(nested, fault):
    np.testing.assert_array_equal(pixels(opened(nested).images), COUNTS)
    source = nested.parent / "parts" / "1.h5"
    with h5py.File(source, "a") as file:
        frames = file.pop("data")[()]
        if fault == "short":
            file["data"] = frames[:-1]
        elif fault == "unwritten":
            file.create_dataset("data", frames.shape, "u2")
    if fault == "missing":
        source.unlink()
    elif fault == "cut off":
        os.truncate(source, 600)
    with pytest.raises(volrecon.InputError, match=r"1\.h5"):
        pixels(opened(nested).images)


def test_a_source_that_goes_after_opening_is_named(nested):
    images = opened(nested).images
    (nested.parent / "parts" / "0.h5").unlink()
    with pytest.raises(volrecon.InputError, match=r"0\.h5"):
        pixels(images)


def test_a_source_for_each_frame_found_beside_a_moved_file(tmp_path):
    frames = np.arange(1, 151, dtype="u2")[:, None, None] * np.ones((2, 3), "u2")
    for number, frame in enumerate(frames):
        write(tmp_path / f"{number}.h5", frame)
    sources = [(number, f"/no/such/folder/{number}.h5", (2, 3)) for number in range(150)]
    path = write_virtual(tmp_path / "scan.h5", sources, frames.shape)
    np.testing.assert_array_equal(pixels(opened(path).images), frames)
    (tmp_path / "77.h5").unlink()
    with pytest.raises(volrecon.InputError, match=r"from 77 to 77.*77\.h5"):
        opened(path)


def test_an_endless_pattern_of_sources(tmp_path):
    for number in range(3):
        write(tmp_path / f"{number}.h5", COUNTS[2 * number : 2 * number + 2])
    space = h5py.h5s.create_simple((0, 32, 64), (h5py.h5s.UNLIMITED, 32, 64))
    space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), (2, 1, 1), (2, 32, 64))
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_virtual(space, b"%b.h5", b"data", h5py.h5s.create_simple((2, 32, 64)))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_UINT16, space, dcpl=creation)
    np.testing.assert_array_equal(pixels(opened(tmp_path / "scan.h5").images), COUNTS)


def test_only_frames_that_are_used_must_be_there(tmp_path):
    write(tmp_path / "views.h5", COUNTS[:4])
    sources = [(np.s_[:4], "views.h5", (4, 32, 64)), (np.s_[4:], "flats.h5", (2, 32, 64))]
    path = write_virtual(tmp_path / "scan.nx", sources, name="entry/instrument/detector/data")
    write(path, [0, 0, 0, 0, 3, 3], "entry/instrument/detector/image_key")
    np.testing.assert_array_equal(pixels(opened(path).images), COUNTS[:4])
    with h5py.File(path, "a") as file:
        file["entry/instrument/detector/image_key"][4:] = 1
    with pytest.raises(volrecon.InputError, match=r"flats are not whole.*flats\.h5 is missing"):
        opened(path)


@pytest.mark.parametrize("axes", ["view,row,column", "row,view,column"])
def test_views_that_a_scan_never_reached(tmp_path, axes):
    stored = COUNTS if axes.startswith("view") else COUNTS.swapaxes(0, 1)
    reached = np.s_[:4] if axes.startswith("view") else np.s_[:, :4]
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("data", stored.shape, "u2", chunks=(2, 2, 64))[reached] = stored[reached]
    contents = opened(tmp_path / "scan.h5", axes=axes)
    np.testing.assert_array_equal(contents.images.read(np.arange(4)), COUNTS[:4])
    assert contents.warnings == []
    with pytest.raises(volrecon.InputError, match=r"from 4 to 5.*never written.*--views"):
        pixels(contents.images)


def test_unwritten_parts_of_views_get_a_warning(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("data", COUNTS.shape, "u2", chunks=(6, 8, 64))[:, 8:] = COUNTS[:, 8:]
    assert "1 chunks" in opened(tmp_path / "scan.h5").warnings[0]


def test_external_raw_storage(tmp_path):
    (tmp_path / "a.raw").write_bytes(COUNTS[:2].tobytes())
    (tmp_path / "b.raw").write_bytes(bytes(5) + COUNTS[2:].tobytes())
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        external = [("a.raw", 0, COUNTS[:2].nbytes), ("b.raw", 5, h5py.h5f.UNLIMITED)]
        file.create_dataset("data", COUNTS.shape, "u2", external=external)
    np.testing.assert_array_equal(pixels(opened(tmp_path / "scan.h5").images), COUNTS)
    os.truncate(tmp_path / "b.raw", COUNTS[2:].nbytes)
    with pytest.raises(volrecon.InputError, match=r"from 2 to 5.*b\.raw is missing or cut off"):
        opened(tmp_path / "scan.h5")


@pytest.mark.parametrize("name", ["data_white", "data_dark", "theta"])
@pytest.mark.parametrize("fault", ["unwritten", "link", "virtual"])
def test_absent_flats_darks_and_angles(tmp_path, name, fault):
    shape = (6,) if name == "theta" else (2, 32, 64)
    write(tmp_path / "scan.h5", COUNTS, "exchange/data")
    if fault == "virtual":
        write_virtual(tmp_path / "scan.h5", [(np.s_[:], "gone.h5", shape)], shape, f"exchange/{name}")
    with h5py.File(tmp_path / "scan.h5", "a") as file:
        if fault == "link":
            file[f"exchange/{name}"] = h5py.ExternalLink("gone.h5", "data")
        elif fault == "unwritten":
            file.create_dataset(f"exchange/{name}", shape, "u2")
    with pytest.raises(volrecon.InputError, match=name):
        opened(tmp_path / "scan.h5")


def test_a_blank_flat_among_others_is_named():
    keys = {name: value for name, value in KEYS.items() if name != "air_level"}
    flats = np.full((5, 32, 64), 256)
    flats[3] = 0
    with pytest.raises(volrecon.InputError, match=r"view 3 .* nothing but zeros"):
        volrecon.Scan(COUNTS, keys, flats=flats)
    counted_darks = np.zeros((5, 32, 64))
    counted_darks[0, 4, 4] = 1
    assert volrecon.Scan(COUNTS, KEYS, darks=counted_darks).shape == COUNTS.shape


@pytest.mark.parametrize("shape", [(1, 32768, 32768), (10**7, 32, 64)])
def test_flats_of_endless_size_are_refused(tmp_path, shape):
    write(tmp_path / "scan.h5", COUNTS, "exchange/data")
    with h5py.File(tmp_path / "scan.h5", "a") as file:
        file.create_dataset("exchange/data_white", shape, "u2", chunks=(1, 32, 64))
    with pytest.raises(volrecon.InputError, match="past the limits"):
        opened(tmp_path / "scan.h5")
