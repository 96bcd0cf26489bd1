"""Inputs that stay well formed while their words and values change. Each gives a result or an `InputError`.

test_every_format.py damages bytes, which a parser of TOML, JSON or HDF5 mostly refuses before volrecon sees a value.
"""

import json
import os
import re
import shutil
from contextlib import contextmanager, suppress

import h5py
import numpy as np
import pytest
import samples
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import BRUKER, COUNTS, KEYS, PHOENIX, write_vendor

import volrecon
from volrecon._api.batch_file import read_jobs
from volrecon._api.simulation import Simulation
from volrecon._formats.location import Location

mutations = settings(max_examples=int(os.environ.get("VOLRECON_MUTATIONS", 25)))
pytestmark = pytest.mark.filterwarnings("ignore::volrecon.ReconstructionWarning")


@contextmanager
def restored(file):
    content = file.read_bytes()
    try:
        with suppress(volrecon.InputError):
            yield
    finally:
        file.write_bytes(content)


def use(scan):
    assert "views" in volrecon.info(scan)
    assert scan.projections[0].shape == scan.shape[1:]


GEOMETRY = """beam = "cone"
source_to_axis = 200
source_to_detector = 400
pixel_size = [2, 2]
detector_offset = [0.5, 1]
detector_roll = 0.5
feed_per_turn = 0
angles = { start = 0, step = 60 }
"""
SIMULATION = f"""shape = [6, 8, 16]
[geometry]
{GEOMETRY}
[[phantom.ellipsoids]]
center = [2, 1, 3]
half_axes = 4
value = 0.04
[scanner]
photons = 1000
spectrum = [[30, 1], [50, 2]]
"""
BATCH = '[defaults]\nvoxel_size = 2\nflats = "s.npy"\n[[jobs]]\ninput = "*.npy"\noutput = "{name}.zarr"\n'


def connected(folder):
    for part in range(2):
        log = BRUKER.replace("Prefix=s", f"Prefix=s~0{part}") + "Number of connected scans=2\n"
        write_vendor(folder, f"s~0{part}.log", f"{log}Scanning position={20 * part} mm\n", f"s~0{part}{{:04}}.tif")


def multiscan(folder):
    for part in range(2):
        header = f"{PHOENIX}CalibValue=1\n[Multiscan]\nActive=1\n[Axis]\nYSample={20 * part}\n"
        write_vendor(folder, f"s{part}.pca", header, f"s{part}_{{:04}}.tif")


def typed(text):
    def write(folder):
        samples.npy(folder)
        (folder / "typed.toml").write_text(text)

    return write


def use_folder(file):
    use(volrecon.open_scan(file.parent))


# What writes the folder, the file to change, and what reads it.
TEXTS = {
    "geometry": (
        typed(GEOMETRY + "air_level = 256\nflip_rows = true\n"),
        "typed.toml",
        lambda file: use(volrecon.open_scan(file.parent / "s.npy", file)),
    ),
    "simulation": (typed(SIMULATION), "typed.toml", Simulation.read),
    "batch": (typed(BATCH), "typed.toml", lambda file: read_jobs(Location.of(file))),
    "nikon": (samples.nikon, "s.xtekct", use_folder),
    "nikon's angles": (samples.nikon, "s.ang", use_folder),
    "bruker": (samples.bruker, "s.log", use_folder),
    "bruker's shifts": (samples.bruker, "s_TS.csv", use_folder),
    "connected": (connected, "s~01.log", use_folder),
    "phoenix": (samples.phoenix, "s.pca", use_folder),
    "phoenix table": (samples.phoenix, "s.pcp", use_folder),
    "multiscan": (multiscan, "s1.pca", use_folder),
    "xre": (samples.xre, "data settings XRE.txt", use_folder),
    "metaimage": (samples.rtk, "s.mhd", lambda file: use(volrecon.open_scan(file, {"air_level": 256}))),
    "rtk": (samples.rtk, "s.xml", lambda file: use(volrecon.open_scan(file, {"air_level": 256}))),
}
VALUE = re.compile(r'"[^"\n]*"|\[[\d., ]+\]|-?[\d.]+\b|true')
WORDS = ["0", "-1", "1", "0.5", "1e-11", "1e11", "1e300", "nan", "inf", "true", '""', '"auto"', "[]", "[[1]]", "{}", ""]


@pytest.fixture(scope="module", params=TEXTS)
def text_input(request, tmp_path_factory):
    write, name, read = TEXTS[request.param]
    folder = tmp_path_factory.mktemp("text")
    write(folder)
    read(folder / name)
    return folder / name, read


@mutations
@given(st.lists(st.tuples(st.integers(0, 99), st.sampled_from(WORDS)), min_size=1, max_size=2), st.integers(0, 1500))
def test_any_values_in_a_text_and_any_end(text_input, edits, length):
    file, read = text_input
    with restored(file):
        text = file.read_text()
        for number, word in edits:
            values = list(VALUE.finditer(text))
            start, end = values[number % len(values)].span()
            text = text[:start] + word + text[end:]
        file.write_text(text[: length or None])
        read(file)


def plain_group(folder):
    group = zarr.create_group(folder)
    group.create_array("projections", data=COUNTS, chunks=(2, 32, 64))
    group.create_array("flats", data=np.full((2, 32, 64), 256, "u2"))


def use_volume(folder):
    volume = volrecon.open_volume(folder)
    assert "volume" in volrecon.info(volume)
    assert volume[0].shape == volume.shape[1:]


@pytest.fixture(scope="module", params=["scan-v1", "scan-v2", "volume-v1", "volume-v2", "plain"])
def store(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("store") / "s.zarr"
    if request.param == "plain":
        plain_group(folder)
        return folder, lambda: use(volrecon.open_scan(folder, KEYS))
    shutil.copytree(request.path.parent / "fixtures" / f"{request.param}.zarr", folder)
    return folder, lambda: use(volrecon.open_scan(folder)) if "scan" in request.param else use_volume(folder)


def places_in(tree):
    """Every (container, key) of some JSON."""
    keys = tree if isinstance(tree, dict) else range(len(tree)) if isinstance(tree, list) else ()
    return [place for key in keys for place in [(tree, key), *places_in(tree[key])]]


REMOVED = "removed"
JSON_VALUES = [REMOVED, None, 0, -1, 0.5, 10**12, "", "x", True, [], [0], {}]


@mutations
@given(st.integers(0, 11), st.integers(0, 499), st.sampled_from(JSON_VALUES))
def test_any_value_in_the_metadata_of_a_store(store, choice, place, value):
    folder, read = store
    arrays = sorted(folder.glob("*/zarr.json"))
    file = folder / "zarr.json" if choice % 2 else arrays[choice // 2 % len(arrays)]
    with restored(file):
        tree = json.loads(file.read_text())
        places = places_in(tree)
        container, key = places[place % len(places)]
        container[key] = value
        if value == REMOVED:
            del container[key]
        file.write_text(json.dumps(tree))
        read()


DETECTOR = "entry/instrument/detector"
FRAMES = np.concatenate([np.full((1, 32, 64), 256, "u2"), COUNTS])
# Each dataset with its unit.
LAYOUTS = {
    "nxtomo": {
        f"{DETECTOR}/data": (FRAMES, None),
        f"{DETECTOR}/image_key": ([1, 0, 0, 0, 0, 0, 0], None),
        f"{DETECTOR}/image_key_control": ([1, 0, 0, 0, 0, 0, 0], None),
        f"{DETECTOR}/count_time": (np.ones(7), "s"),
        f"{DETECTOR}/distance": (200, "mm"),
        f"{DETECTOR}/x_pixel_size": (2, "mm"),
        f"{DETECTOR}/y_pixel_size": (2, "mm"),
        f"{DETECTOR}/x_flipped": (False, None),
        "entry/instrument/source/distance": (-200, "mm"),
        "entry/sample/rotation_angle": (np.arange(7) * 60, "deg"),
        "entry/sample/y_translation": (np.arange(7), "mm"),
    },
    "exchange": {
        "exchange/data": (COUNTS, None),
        "exchange/data_white": (FRAMES[:1], None),
        "exchange/data_dark": (COUNTS[:2] // 100, None),
        "exchange/theta": (np.arange(6) * 30, "deg"),
        "measurement/instrument/detector/actual_pixel_size_x": (2, "um"),
    },
}
DATASETS = [REMOVED, 0, -1, np.nan, 1e300, "x", [], np.zeros(7), np.full(7, np.nan), [b"x"] * 7, np.ones((7, 2)), 1j]


@mutations
@pytest.mark.parametrize("layout", LAYOUTS)
@given(st.integers(0, 99), st.sampled_from(DATASETS), st.sampled_from([None, None, "", "furlong", 3]))
def test_any_dataset_in_an_hdf5_scan(tmp_path_factory, layout, choice, value, unit):
    datasets = dict(LAYOUTS[layout])
    name = list(datasets)[choice % len(datasets)]
    datasets[name] = value, datasets[name][1] if unit is None else unit
    path = tmp_path_factory.getbasetemp() / "mutated.h5"
    with h5py.File(path, "w") as file:
        for name, (content, unit) in datasets.items():
            if content is not REMOVED:
                file[name] = content
                file[name].attrs.update({} if unit is None else {"units": unit})
    with suppress(volrecon.InputError):
        use(volrecon.open_scan(path))
