"""One self-contained HTML page about a volume."""

import base64
import json
from importlib.resources import files

import numpy as np

from volrecon._api.description import volume_rows
from volrecon._errors import InputError
from volrecon._formats.location import Location, PathLike
from volrecon._formats.normalisation import spread_views
from volrecon._formats.preview import usual_window
from volrecon._formats.volume import Volume, open_volume

_SLICES, _SIDE = 32, 384
_MARK = b'<meta name="generator" content="volrecon">'


def report(volume: Volume | PathLike, output: PathLike) -> None:
    """Write a page with slices, a sinogram, a histogram, a profile, the geometry, the settings and the warnings.

    An earlier report is replaced; any other file is not.
    """
    volume, target = volume if isinstance(volume, Volume) else open_volume(volume), Location.of(output)
    if target.exists() and (target.is_folder() or _MARK not in target.read_bytes()[:512]):
        raise InputError(f"{target} exists and is not a report. Choose another name.")
    record, numbers, stride = volume.record, spread_views(volume.shape[0], _SLICES), -(-max(volume.shape[1:]) // _SIDE)
    slices = np.stack([volume[number, ::stride, ::stride] for number in numbers.tolist()])
    low, high = float(slices.min()), max(float(slices.max()), float(slices.min()) + 1e-9)
    data = {
        "title": Location(record["input"].removesuffix("/projections")).name,
        "shape": slices.shape,
        "zs": (volume.origin[0] + numbers * volume.voxel_size[0]).tolist(),
        "origin": volume.origin,
        "spacing": [size * stride for size in volume.voxel_size[1:]],
        "range": [low, high],
        "window": usual_window(list(slices), record["units"]),
        "voxels": base64.b64encode(((slices - low) / (high - low) * 65535).round().astype("<u2").tobytes()).decode(),
        "facts": {**volume_rows(volume), "geometry": [f"{key} = {value}" for key, value in record["geometry"].items()]},
        **{name: record[name] for name in ("units", "warnings", "stages", "sketch")},
    }
    # The page puts text in with textContent alone, and with "<" escaped no text can end the element that holds it.
    page = files("volrecon._formats").joinpath("report.html").read_text("utf-8")
    try:
        target.write_bytes(page.replace("{DATA}", json.dumps(data).replace("<", "\\u003c")).encode())
    except OSError as problem:
        raise InputError(f"{target} cannot be written: {problem.strerror or problem}. Choose another place.") from None
