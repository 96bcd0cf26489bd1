"""One self-contained HTML page about a volume."""

import base64
import json
from collections.abc import Mapping
from importlib.resources import files

import numpy as np

from volrecon._drawing.preview import usual_window, write_file
from volrecon._errors import InputError
from volrecon._formats.location import Location
from volrecon._formats.volume import Volume, length_unit
from volrecon._scan.normalisation import spread_views

_MOST_SLICES = 32
_LARGEST_SIDE = 384
_MARK = b'<meta name="generator" content="volrecon">'


def write_report(volume: Volume, facts: Mapping[str, object], target: Location) -> None:
    if target.exists() and (target.is_folder() or _MARK not in target.read_bytes()[:512]):
        raise InputError(f"{target} exists and is not a report. Choose another name.")
    record = volume.record
    numbers = spread_views(volume.shape[0], _MOST_SLICES)
    stride = -(-max(volume.shape[1:]) // _LARGEST_SIDE)
    slices = np.stack([volume[number, ::stride, ::stride] for number in numbers.tolist()])
    low = float(slices.min())
    high = max(float(slices.max()), low + 1e-9)
    data = {
        "title": Location(record["input"].removesuffix("/projections")).name,
        "shape": slices.shape,
        "zs": (volume.origin[0] + numbers * volume.voxel_size[0]).tolist(),
        "length_unit": length_unit(volume),
        "origin": volume.origin,
        "spacing": [size * stride for size in volume.voxel_size[1:]],
        "range": [low, high],
        "window": usual_window(list(slices), record["units"]),
        "voxels": base64.b64encode(((slices - low) / (high - low) * 65535).round().astype("<u2").tobytes()).decode(),
        "facts": {**facts, "geometry": [f"{key} = {value}" for key, value in record["geometry"].items()]},
        **{name: record[name] for name in ("units", "warnings", "stages", "sketch")},
    }
    # The page puts text in with textContent alone, and with "<" escaped no text can end the element that holds it.
    page = files("volrecon._drawing").joinpath("report.html").read_text("utf-8")
    write_file(target, page.replace("{DATA}", json.dumps(data).replace("<", "\\u003c")).encode())
