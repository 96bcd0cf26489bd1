"""Running the command as a user would, and writing down what it took."""

import compileall
import itertools
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
import zarr

import volrecon
from volrecon._api.simulation import Simulation
from volrecon._formats.volume import coordinates

DOCS = Path(__file__).resolve().parents[2] / "docs"


def smooth_phantom(radius, length=None):
    """A smooth body with off-centre inserts, as the [phantom] table of a description."""
    rng = np.random.default_rng(1)
    parts = [
        {"half_axes": [length or 0.9 * radius, 0.85 * radius, 0.95 * radius], "value": 0.02, "turn": 17, "order": 3}
    ]
    for _ in range(6):
        centre, half_axes = rng.uniform(-0.4, 0.4, 3) * radius, rng.uniform(0.08, 0.25, 3) * radius
        parts.append({"center": centre.tolist(), "half_axes": half_axes.tolist(), "value": 0.01, "order": 3})
    return {"ellipsoids": parts}


def relative_error(values, truth):
    return float(np.linalg.norm(np.asarray(values, float) - truth) / np.linalg.norm(truth))


def error_of(volume, description, every=16):
    """On every so many slices."""
    zs, ys, xs = coordinates(volume)
    slices = slice(min(every // 2, len(zs) // 2), None, every)
    return relative_error(volume[slices], Simulation.read(description).phantom.sample(zs[slices], ys, xs))


@dataclass
class Run:
    seconds: float
    peak_memory: float  # the sum of the resident sizes of all its processes, sampled every 50 ms
    estimated_memory: float
    volume: volrecon.Volume

    def stage_seconds(self, name):
        return self.volume.record["stages"][name]["task_seconds"]


def _peak_memory(process, ended):
    family, peak = [process], 0
    for sample in itertools.count():
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)] if sample % 10 == 5 else family
            peak = max(peak, sum(member.memory_info().rss for member in family))
        if ended.wait(0.05):
            return peak


class Bench:
    def __init__(self, folder, cores):
        self.folder, self.cores, self.speedups = folder, cores, {}
        self._warm = set()
        compileall.compile_dir(Path(volrecon.__file__).parent, quiet=1)  # as installing a wheel does

    def scan(self, name, description):
        path = self.folder / f"{name}.zarr"
        if not path.exists():
            volrecon.simulate(description, path)
        return path

    def npy(self, name, description):
        """The arguments that name a scan in a .npy file, which is what the peers start from too."""
        path, geometry = self.folder / f"{name}.npy", self.folder / f"{name}.toml"
        if not geometry.exists():
            np.save(path, zarr.open_array(self.scan(name, description) / "projections")[:])
            shutil.rmtree(self.folder / f"{name}.zarr")
            keys = {**description["geometry"], "values": "line_integrals"}
            geometry.write_text(
                "".join(f"{key} = {json.dumps(value).replace(':', ' =')}\n" for key, value in keys.items())
            )
        return path, "--geometry", geometry

    def warm_up(self, scan, *options, environment=None):
        """Fill the compile cache with a small command, unless one of the kind has."""
        options = list(map(str, options))
        if "VOLRECON_CACHE_DIR" not in (environment or {}) and self._kind(options, environment) not in self._warm:
            self._once(scan, [*options, "--shape", "1,8,8"], environment)
            self._warm.add(self._kind(options, environment))

    def run(self, scan, *options, cores=None, repeats=1, environment=None):
        """The median by time of `repeats` whole commands."""
        self.warm_up(scan, *options, environment=environment)
        options = [*map(str, options), "--workers", str(cores or self.cores)]
        runs = [self._once(scan, options, environment) for _ in range(repeats)]
        return sorted(runs, key=lambda run: run.seconds)[repeats // 2]

    @staticmethod
    def _kind(options, environment):
        """What decides which kernels a command needs."""
        words = (option for option in options if option.replace("-", "").isalpha())
        return (*words, (environment or {}).get("VOLRECON_KERNEL"))

    def _once(self, scan, options, environment):
        output = self.folder / "volume.zarr"
        shutil.rmtree(output, ignore_errors=True)
        command = [sys.executable, "-m", "volrecon", "reconstruct", scan, output, *options]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        started, ended = time.perf_counter(), threading.Event()
        process = psutil.Popen(command, text=True, env={**os.environ, **(environment or {})}, **pipes)
        with ThreadPoolExecutor(1) as watcher:
            peak = watcher.submit(_peak_memory, process, ended)
            try:
                printed, seconds = process.communicate()[0], time.perf_counter() - started
            finally:
                ended.set()
        if "\ndone" not in printed:
            raise RuntimeError(printed)
        size, unit = re.search(r"peak memory ([\d.]+) (.)B", printed).groups()
        return Run(seconds, peak.result(), float(size) * {"M": 1e6, "G": 1e9}[unit], volrecon.open_volume(output))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def draw_chart(speedups):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 2.6), layout="constrained")
    axes.bar_label(axes.barh(list(speedups)[::-1], list(speedups.values())[::-1], color="#1f66b3"), fmt=" %.1f")
    axes.set(xlabel="times as fast, on the same cores in the same run", xlim=(0, 1.1 * max(speedups.values())))
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=110)


def machine(cores):
    from llvmlite.binding import get_host_cpu_name

    from volrecon._kernels.isa import chosen

    processor = platform.processor()
    with suppress(OSError, TypeError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "zarr", "distributed", "itk-rtk"))
    return (
        f"{cores} cores of an {processor} ({get_host_cpu_name()}, kernel `{chosen()}`), "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}.\nPython "
        f"{platform.python_version()}, {libraries}."
    )


def replace_table(page, name, text):
    """Rewrite the part of a page of the manual between <!-- name --> and <!-- end -->."""
    path = DOCS / page
    before, rest = path.read_text().split(f"<!-- {name} -->")
    path.write_text(f"{before}<!-- {name} -->\n{text}\n{rest[rest.index('<!-- end -->') :]}")
