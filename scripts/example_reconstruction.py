"""A scripted reconstruction to copy from: a quick look first, then the whole volume.

python scripts/example_reconstruction.py FOLDER [SCHEDULER]
"""

import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
from distributed import Client

import volrecon

folder = Path(sys.argv[1])

# For a scan of your own: scan = volrecon.open_scan("views", geometry="geometry.toml")
description = Path(__file__).resolve().parent.parent / "datasets" / "fan-short-scan.toml"
scan = volrecon.simulate(description, folder / "scan.zarr", overwrite=True)
print(volrecon.info(scan))

# One slice, in memory, to check the geometry before the long run.
middle = volrecon.reconstruct(scan, shape=(1, 128, 128), voxel_size=0.5)
print(f"attenuation at the centre: {np.asarray(middle)[0, 60:68, 60:68].mean():.4f} per mm")
print(f"the whole volume should take about {volrecon.estimate(scan)['seconds']:.0f} s")

with Client(sys.argv[2]) if len(sys.argv) > 2 else nullcontext() as client:
    volume = volrecon.reconstruct(scan, folder / "volume.zarr", filter="hann", client=client, overwrite=True)
volrecon.preview(volume, folder / "volume.png")
print(volume)
