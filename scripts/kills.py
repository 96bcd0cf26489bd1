"""Kill jobs with SIGKILL, and check that no voxel is wrong and no file is lost. For Linux.

    python scripts/kills.py [--aimed 450] [--random 50] [--seed 0]

An aimed kill comes just before one of a job's changes to the file system. Those of finishing are taken first, each in
turn, and then seeded ones among the earlier. A random kill comes at a seeded moment of a real command with its worker
processes. After each kill the output must be the old result or the new one, whole, if there was an old one. Then the
job runs again, and must leave the new result, the user's files and nothing else.
"""

import argparse
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

import volrecon

CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.link", "os.mkdir", "shutil.rmtree", "ctypes.dlsym"}
GEOMETRY = {"beam": "cone", "source_to_axis": 200, "source_to_detector": 400, "pixel_size": 2, "angles": {"step": 12}}
DESCRIPTION = {"shape": [30, 8, 32], "geometry": GEOMETRY, "phantom": {"name": "smooth-shepp-logan", "radius": 14}}
GRID = {"shape": (3, 20, 140), "voxel_size": (1, 1, 0.2)}  # two chunks and three levels


def read_volume(path):
    volrecon.verify(path)
    return np.asarray(volrecon.open_volume(path))


def read_scan(path):
    volrecon.verify(path)
    return np.asarray(volrecon.open_scan(path).projections)


def read_export(path):
    """While slices are copied in, the whole export is the one in the staging folder."""
    staged = path.with_name(f"{path.name}.volrecon.partial") / ".whole"
    path = staged if staged.exists() else path
    return tifffile.imread(sorted(path.glob("slice_*.tif")) if path.is_dir() else path)


@dataclass
class Job:
    name: str
    output: str
    new: object  # writes the new result to a path
    read: object
    old: object = None  # writes the result that is replaced
    users_files: tuple = ()  # within the output


def jobs(folder):
    scan = volrecon.simulate(DESCRIPTION, folder / "scan.zarr")
    volumes = [volrecon.reconstruct(scan, **GRID, filter=name) for name in ("hann", "cosine")]

    def reconstruct(**options):
        return lambda path: volrecon.reconstruct(scan, path, **{**GRID, **options}, workers=1, overwrite=True)

    def import_scan(part):
        return lambda path: volrecon.import_scan(part, path, workers=1, overwrite=True)

    def export(number):
        return lambda path: volrecon.export(volumes[number], path, overwrite=True)

    def export_in_place(path):
        os.chdir(path)  # which keeps the folder from being swapped, as a mount point would
        export(1)(path)
        os.chdir(folder)

    iterate = reconstruct(method="cgls", iterations=3, shape=(3, 20, 20), voxel_size=1.5, scratch=folder / "scratch")
    notes = ("notes.txt", "2024/a.partial", "0/c/0/mine.txt")
    return [
        Job("a first volume", "v.zarr", reconstruct(), read_volume),
        Job("a volume over another", "v.zarr", reconstruct(), read_volume, reconstruct(shape=(3, 9, 70)), notes),
        Job("an iterative volume", "v.zarr", iterate, read_volume),
        Job("a scan over another", "s.zarr", import_scan(scan[[0, 1, 5]]), read_scan, import_scan(scan), notes[:2]),
        Job("slices over others", "slices", export(1), read_export, export(0)),
        Job("slices over others, in place", "slices", export_in_place, read_export, export(0)),
        Job("a file over another", "v.tif", export(1), read_export, export(0)),
    ]


def run_until(change, function, log):
    """Call `function` in a copy of this process, which kills itself before its change of that number."""
    if (process := os.fork()) == 0:
        numbers = itertools.count()
        descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)

        def watch(event, arguments):
            is_no_change = event == "os.mkdir" and os.path.isdir(arguments[0])
            if event in CHANGES and not is_no_change:
                if next(numbers) == change:
                    os.kill(os.getpid(), signal.SIGKILL)
                os.write(descriptor, f"{event} {arguments}\n".encode())

        sys.addaudithook(watch)
        try:
            function()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])
    assert status in (0, -signal.SIGKILL), "the job failed by itself"
    return status != 0


class Trial:
    """One job in a folder of its own, which can be set back to its start."""

    def __init__(self, job, folder):
        self.job = job
        self.folder = folder / "work"
        self.output = self.folder / job.output
        self.start = Path(tempfile.mkdtemp(dir=folder))
        self.log = folder / "log"
        self.others = [folder / "temporary", folder / "scratch"]
        self.results = []
        if job.old:
            job.old(self.start / job.output)
            self.results.append(job.read(self.start / job.output))
        self.users_files = [
            "mine.partial",
            f"{job.output}.new/mine",
            *(f"{job.output}/{name}" for name in job.users_files),
        ]
        for name in self.users_files:
            (self.start / name).parent.mkdir(exist_ok=True)
            (self.start / name).write_text(name)
        self.reset()
        job.new(self.output)
        self.results.append(job.read(self.output))
        self.listing = self.files()

    def files(self):
        return sorted(str(path) for folder in (self.folder, *self.others) for path in folder.rglob("*"))

    def reset(self):
        shutil.rmtree(self.folder, ignore_errors=True)
        shutil.copytree(self.start, self.folder)

    def changes(self):
        """The numbers of the changes of finishing, which starts after the last task's record, and of the others."""
        self.reset()
        run_until(-1, lambda: self.job.new(self.output), self.log)
        lines = self.log.read_text().splitlines()
        of_tasks = [number for number, line in enumerate(lines) if line.startswith("os.rename") and "/done/" in line]
        first = of_tasks[-1] + 1 if of_tasks else 0
        # Removing the files of scratch is one step, however many they are.
        finishing = [number for number in range(first, len(lines)) if "/" in lines[number] or not of_tasks]
        return finishing, sorted(set(range(len(lines))) - set(finishing))

    def check(self):
        """After a kill. Returns what the output was."""
        try:
            found = self.job.read(self.output)
        except volrecon.InputError:
            assert not self.job.old, "neither the old result nor the new one is whole"
            state = "unfinished"
        else:
            assert any(np.array_equal(found, result) for result in self.results), "wrong voxels after the kill"
            state = "new" if np.array_equal(found, self.results[-1]) else "old"
        self.job.new(self.output)
        assert np.array_equal(self.job.read(self.output), self.results[-1]), "wrong voxels after the rerun"
        assert all((self.folder / name).read_text() == name for name in self.users_files), "a user's file is lost"
        assert self.files() == self.listing, f"left or lost: {set(self.files()) ^ set(self.listing)}"
        return state


def aimed_kills(folder, count, dice):
    trials = [Trial(job, folder) for job in jobs(folder)]
    finishing = []
    earlier = []
    for trial in trials:
        for targets, changes in zip((finishing, earlier), trial.changes(), strict=True):
            targets += [(trial, change) for change in changes]
    print(f"{len(finishing)} steps of finishing, and {len(earlier)} other changes", flush=True)
    dice.shuffle(finishing)
    dice.shuffle(earlier)
    for trial, change in (finishing + earlier)[:count]:
        trial.reset()
        try:
            assert run_until(change, lambda trial=trial: trial.job.new(trial.output), trial.log), "no kill came"
            yield trial.job.name, trial.check()
        except Exception as problem:
            problem.add_note(f"{trial.job.name}, killed after:\n" + "\n".join(trial.log.read_text().splitlines()[-3:]))
            raise


def random_kills(folder, count, dice):
    larger = {
        **DESCRIPTION,
        "shape": [240, 128, 256],
        "geometry": {**GEOMETRY, "pixel_size": 0.25, "angles": {"step": 1.5}},
    }
    scan = volrecon.simulate(larger, folder / "larger.zarr")
    command = [sys.executable, "-m", "volrecon", "reconstruct", folder / "larger.zarr", "--overwrite"]

    def finish(path):
        volrecon.reconstruct(scan, path, overwrite=True)

    def old(path):
        volrecon.reconstruct(scan, path, filter="hann")

    trial = Trial(Job("the command, at random", "v.zarr", finish, read_volume, old, ("notes.txt",)), folder)
    started = time.monotonic()
    subprocess.run([*command, trial.output], check=True, capture_output=True)
    duration = time.monotonic() - started
    while count:
        trial.reset()
        with subprocess.Popen([*command, trial.output], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
            time.sleep(dice.uniform(0.3, 1) * duration)  # before that it only loads its libraries
            process.kill()
            process.stderr.read()  # until the workers have ended too
        if process.returncode == -signal.SIGKILL:
            count -= 1
            yield trial.job.name, trial.check()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--aimed", type=int, default=450)
    parser.add_argument("--random", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    dice = random.Random(options.seed)
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve()
        for name in ("temporary", "scratch"):
            (folder / name).mkdir()
        tempfile.tempdir = os.environ["TMPDIR"] = str(folder / "temporary")
        outcomes.update(aimed_kills(folder, options.aimed, dice))
        outcomes.update(random_kills(folder, options.random, dice) if options.random else ())
    for (job, state), count in sorted(outcomes.items()):
        print(f"{count:4}  {job}: {state}")
    print(f"{outcomes.total()} kills, with no wrong voxel and no lost file")


if __name__ == "__main__":
    main()
