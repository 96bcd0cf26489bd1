import os
import shutil
import subprocess

import pytest
from support import circle, lumpy, parallel, reconstruct, scan_of

import volrecon


@pytest.fixture(scope="session")
def scan():
    return scan_of(lumpy(14, length=40), parallel(circle(48, 180)), (6, 32))


@pytest.fixture(scope="session")
def _stores(scan, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    reconstruct(scan, folder / "volume.zarr", shape=(4, 20, 140), voxel_size=(1, 1, 0.2))
    keys = {**scan.geometry, "values": "intensities"}
    counts = (1000 * 2.718 ** -scan.projections[:]).astype("u2")
    volrecon.import_scan(
        volrecon.Scan(counts, keys, flats=0 * counts[:2] + 1000, darks=0 * counts[:2]), folder / "scan.zarr"
    )
    return folder


@pytest.fixture
def volume(_stores, tmp_path):
    """The path of a volume with two chunks and three levels."""
    return shutil.copytree(_stores / "volume.zarr", tmp_path / "volume.zarr")


@pytest.fixture
def scan_store(_stores, tmp_path):
    return shutil.copytree(_stores / "scan.zarr", tmp_path / "scan.zarr")


@pytest.fixture
def mount(tmp_path):
    """Mounts a small disk of the given size, and returns its path."""
    place = tmp_path / "disk"
    place.mkdir()

    def mounted(size):
        if subprocess.run(
            ["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", place], capture_output=True
        ).returncode:
            pytest.skip("mounting a disk needs the right to do so")
        return place

    yield mounted
    if os.path.ismount(place):
        subprocess.run(["umount", "--lazy", place], check=True)
