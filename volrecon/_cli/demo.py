"""A helical scan of a head, from simulation to picture."""

import numpy as np

import volrecon
from volrecon._api.reconstruction import Reconstruction
from volrecon._api.simulation import Simulation
from volrecon._execution.executor import Venue
from volrecon._execution.progress import Progress, format_table
from volrecon._formats.location import Location

_DESCRIPTION = {
    "shape": [3120, 32, 272],
    "geometry": {
        "beam": "cone", "detector": "curved", "source_to_axis": 570, "source_to_detector": 1040,
        "pixel_size": [1.8, 1.4], "angles": {"start": 0, "step": 0.75}, "feed_per_turn": 30, "z_start": -97.5,
    },
    "phantom": {"name": "shepp-logan", "radius": 100},
}  # fmt: skip


def run_demo(folder: Location) -> None:
    from scipy.ndimage import maximum_filter, minimum_filter

    venue, progress, simulation = Venue(prefer_processes=True), Progress(True), Simulation(_DESCRIPTION)
    scan = simulation.run((folder / "scan.zarr").address, venue, True, progress)
    print()
    job = Reconstruction(scan, shape=(176, 256, 256), voxel_size=(1, 0.8, 0.8))
    volume = job.run((folder / "volume.zarr").address, venue, True, progress)
    volrecon.preview(volume, (folder / "preview.png").address, window=(0, 0.04))

    truth = simulation.phantom.sample(*job.recipe.grid.coordinates())
    difference = np.asarray(volume) - truth
    is_even = (maximum_filter(truth, 5) == minimum_filter(truth, 5)) & (truth > 0)
    overall, even = (np.linalg.norm(difference[part]) / np.linalg.norm(truth[part]) for part in (..., is_even))
    error = [
        f"{even:.2%} of the true attenuation inside the head, away from edges",
        f"{overall:.1%} with the sharp edges",
    ]
    print(format_table({"error": error, "preview": str(folder / "preview.png")}))
