import re
import tracemalloc

import numpy as np
import pytest
from support import circle, cone, fan, helix

import volrecon
from volrecon._api.reconstruction import Reconstruction
from volrecon._cli.main import main
from volrecon._execution.executor import Venue, make_plan
from volrecon._execution.plan import Step
from volrecon._execution.progress import Progress
from volrecon._geometry.boxes import Tiling
from volrecon._stage import Inputs


class Untouchable:
    dtype = np.dtype("u2")

    def __init__(self, *shape):
        self.shape = shape

    def __getitem__(self, _):
        pytest.fail("the data was read")


def scan(keys, *detector):
    return volrecon.Scan(Untouchable(len(keys.get("angles", keys.get("vectors"))), *detector), keys)


def test_8192_cubed_is_planned_without_touching_the_data():
    figures = volrecon.estimate(
        scan(cone(circle(12000), 30000), 8192, 8192), shape=(8192,) * 3, workers=2, memory="16GB"
    )
    assert figures["bytes_written"] - figures["scratch_bytes"] == pytest.approx(4 * 8192**3 * 8 / 7, rel=0.01)
    assert figures["scratch_bytes"] >= 4 * 12000 * 8192**2
    assert figures["peak_memory_bytes"] < 16e9


def test_the_least_budget_that_a_refusal_names_works():
    wide = scan(fan(circle(3000), radius=20000), 64, 6000)
    with pytest.raises(volrecon.InputError, match="at least") as refusal:
        volrecon.estimate(wide, memory="300MB")
    least = int(re.search(r"at least (\d+)MB", str(refusal.value))[1])
    assert volrecon.estimate(wide, memory=f"{least}MB")["peak_memory_bytes"] <= least * 1e6
    with pytest.raises(volrecon.InputError):
        volrecon.estimate(wide, memory=f"{least - 11}MB")
    steps = make_plan(Reconstruction(wide).work(True), Venue(memory=f"{least}MB"), True, Progress(False)).steps
    assert max(steps[1].tiling.tile[1:]) < 1000


def test_memory_does_not_grow_with_the_length_of_a_helix():
    short, long = (
        volrecon.estimate(scan(helix(1152, 64, 64 * turns, radius=900), 64, 736), workers=2, memory="1.5GB")
        for turns in (14, 140)
    )
    assert long["peak_memory_bytes"] == short["peak_memory_bytes"] <= 1.5e9


TWO_CIRCLES = volrecon.paths.two_circles(64, source_to_axis=400, source_to_detector=800, pixel_size=2)
SCANS = {
    "fbp": (fan(circle(96), radius=900), 130, 300),
    "fdk": (cone(circle(96), 500), 200, 300),
    "wfbp": (helix(200, 32, 160, radius=900), 32, 300),
    "helical-180li": (helix(200, 8, 100, radius=900), 8, 300),
    "katsevich": (helix(200, 32, 160, radius=900), 32, 300),
    "gridding": (fan(circle(200), radius=900), 20, 300),
    "fourmont": (fan(circle(200), radius=900), 4, 300),
    "direct-fourier": (fan(circle(200), radius=900), 4, 300),
    "cormack": (fan(circle(200), radius=900), 2, 300),
    "grangeat": ({"beam": "cone", "vectors": TWO_CIRCLES, "values": "line_integrals"}, 130, 130),
}


class Zeros:
    def __getitem__(self, box):
        return np.zeros([part.stop - part.start for part in box], np.float32)


@pytest.mark.parametrize("method", SCANS)
def test_no_task_allocates_more_than_the_planner_allows_it(method):
    from volrecon._formats.views import Views

    keys, *detector = SCANS[method]
    zeros = np.broadcast_to(np.float32(0), (len(keys.get("angles", keys.get("vectors"))), *detector))
    work = Reconstruction(volrecon.Scan(zeros, keys), method).work(True)
    for stage in work.stages:
        inputs = Inputs({other.name: Zeros() for other in work.stages}, Views(work.views))
        smallest, largest = (Tiling(stage.shape, list(stage.tiles())[end]) for end in (-1, 0))
        stage.compute(smallest[len(smallest) // 2], inputs)  # compiling is allowed for with the process
        for tiling in (smallest, largest):
            tracemalloc.start()
            stage.compute(tiling[len(tiling) // 3], inputs)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            reader = work.views.working_memory if stage.reads_views else 0
            assert peak <= Step(stage, tiling, reader).cost.memory, (stage.name, tiling)


def test_a_dry_run_writes_nothing(example, capsys):
    before = set(example.output.parent.iterdir())
    assert main([*example.command, "--dry-run"]) == 0
    printed = capsys.readouterr().out
    assert all(phrase in printed for phrase in ("tasks", "read", "written", "scratch", "peak memory", "time"))
    assert set(example.output.parent.iterdir()) == before
