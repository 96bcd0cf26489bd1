"""Absurd sizes are refused before anything of that size is made."""

import json
import random

import numpy as np
import pytest
import zarr
from support import reconstruct

import volrecon

KEYS = {"beam": "parallel", "pixel_size": 1, "angles": {"step": 2}}


def test_views_too_large_to_sample(tmp_path):
    zarr.create_array(tmp_path / "wide.zarr", shape=(90, 32768, 32768), chunks=(1, 4096, 4096), dtype="f4")
    with pytest.raises(volrecon.InputError, match="too large to tell"):
        volrecon.open_scan(tmp_path / "wide.zarr", KEYS)


@pytest.mark.parametrize("size", [1e-320, 1e300])
def test_a_voxel_size_that_cannot_be(scan, size):
    with pytest.raises(volrecon.InputError, match="cannot be right"):
        volrecon.estimate(scan, voxel_size=size)


def test_views_closer_together_than_angles_can_tell():
    keys = {**KEYS, "angles": {"step": 3.6e-5}, "values": "line_integrals"}
    with pytest.raises(volrecon.InputError, match="degrees apart"):
        volrecon.estimate(volrecon.Scan(np.broadcast_to(0.0, (10**5, 8, 8)), keys))


def test_a_simulation_of_ten_million_views():
    with pytest.raises(volrecon.InputError, match="past the limit"):
        volrecon.simulate({"shape": [10**7, 1, 8], "geometry": KEYS, "phantom": {"name": "crescent", "radius": 3}})


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(2, len(value))):
            yield from places(value[key], (*path, key))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["zarr.json", "projections/zarr.json", "angles/zarr.json"])
@pytest.mark.parametrize("version", [1, 2])
def test_any_change_to_a_scan_stores_metadata_gives_a_scan_or_a_refusal(scan_store, name, version):
    group = json.loads((scan_store / "zarr.json").read_text())
    group["attributes"]["volrecon"]["format_version"] = version
    (scan_store / "zarr.json").write_text(json.dumps(group))
    text = (scan_store / name).read_text()
    dice = random.Random(0)
    refusals = 0
    for _ in range(40):
        metadata = json.loads(text)
        *parents, key = dice.choice(list(places(metadata))[1:])
        holder = metadata
        for parent in parents:
            holder = holder[parent]
        holder[key] = dice.choice([None, 0, -1, 10**11, "x", [], {}, [10**11], {"a": 1}, 1e308])
        changed = json.dumps(metadata)
        (scan_store / name).write_text(changed if dice.random() < 0.9 else changed[: dice.randrange(len(changed))])
        try:
            volrecon.info(scan_store)
            volrecon.open_scan(scan_store).projections[0]
        except volrecon.InputError:
            refusals += 1
    assert refusals > 0
    (scan_store / name).write_text(text)
    reconstruct(volrecon.open_scan(scan_store))
