import numpy as np
import pytest
from clusters import Processes, Spy
from support import circle, cone, lumpy, reconstruct, write_scan

import volrecon


class Example:
    """A scan on disk, and the volume that an undisturbed run gives. The spy cuts it into `TILES` blocks."""

    TILES = 12

    def __init__(self, folder):
        self.keys, self.output = cone(circle(64)), folder / "volume.zarr"
        self.command = [*write_scan(folder, lumpy(28), self.keys, (32, 64)), "--shape", "24,64,64"]
        self.scan = volrecon.open_scan(folder / "views.npy", folder / "geometry.toml")
        self.expected = np.asarray(reconstruct(self.scan, shape=(24, 64, 64)))

    def check(self, output=None):
        volume = volrecon.open_volume(output or self.output)
        np.testing.assert_array_equal(volume, self.expected)
        return volume


@pytest.fixture
def example(tmp_path):
    (tmp_path / "data").mkdir()
    return Example(tmp_path / "data")


@pytest.fixture
def spy(tmp_path):
    return Spy(tmp_path / "spy")


@pytest.fixture
def processes():
    with Processes() as started:
        yield started
