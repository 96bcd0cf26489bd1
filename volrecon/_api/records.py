"""Parts of a volume's record, and their wording."""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from volrecon._corrections.findings import Findings
from volrecon._execution.progress import format_time
from volrecon._formats.normalisation import spread_views
from volrecon._formats.volume import Volume, describe_grid
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import Geometry, frames


def listed(options: Mapping[str, Any]) -> list[str]:
    """One line, or none for no options."""
    items = (name if value is True or name == "spectrum" else f"{name} {value}" for name, value in options.items())
    return [", ".join(items).replace("_", " ")] if options else []


def describe_uncovered(uncovered: int, voxels: int, units: str) -> str:
    air = "-1000 HU" if units == "HU" else "0"
    return f"{uncovered:,} voxels ({uncovered / voxels:.1%}) are not covered by the scan and are set to {air}"


def summary(volume: Volume) -> dict[str, Any]:
    record = volume.record
    computed, resumed = (sum(stage[name] for stage in record["stages"].values()) for name in ("computed", "resumed"))
    tasks = f"{computed:,} tasks" + (f", and {resumed:,} resumed from an earlier run" if resumed else "")
    uncovered = record["uncovered_voxels"]
    return {
        "done": f"{describe_grid(volume.shape, volume.voxel_size)} in {format_time(record['seconds'])}, {tasks}",
        "residual": [
            f"{value:.4g} after {len(record['residuals'])} iterations" for value in record.get("residuals", [])[-1:]
        ],
        "solved": [note for note in record["notes"] if note.startswith("condition number")],
        "coverage": describe_uncovered(uncovered, math.prod(volume.shape), record["units"])
        if uncovered
        else "every voxel",
    }


def sketch(geometry: Geometry, findings: Findings) -> dict[str, Any]:
    """What a report shows of the scan, which may be gone by then: the path, one view's rays and a small sinogram."""
    views = spread_views(geometry.shape[0], 150)
    points, directions = np.broadcast_arrays(
        *geometry.regridded((2, 9), (geometry.rows, geometry.columns / 8), (0, 0)).rays(0)
    )
    if isinstance(geometry, Orbit):
        distance = geometry.columns * geometry.column_pitch if geometry.beam == "parallel" else geometry.source_to_axis
        sources = geometry.heights[views, None] * [0, 0, 1] - distance * frames(geometry.angles[views])[1]
        if geometry.beam == "parallel":
            points, directions = points - distance * directions, 2 * distance * directions
    else:
        sources = geometry.sources[views]
    lines = np.array([findings.sinogram[view][1] for view in sorted(findings.sinogram, key=int)] or [[0.0]])
    grey = ((lines - lines.min()) / max(float(np.ptp(lines)), 1e-30) * 255).round().astype(np.uint8)

    def text(array: Any) -> str:
        return base64.b64encode(array.tobytes()).decode()

    return {
        "sources": text(sources.astype("<f4")),
        "rays": text(np.stack([points, points + directions]).astype("<f4")),
        "sinogram": {"shape": list(grey.shape), "range": [float(lines.min()), float(lines.max())], "grey": text(grey)},
    }
