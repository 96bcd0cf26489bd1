"""Try the check on random scans, half of them with one planted mistake, and rewrite the tables of docs/checks.md.

python scripts/check_trial.py [FIRST_SEED [SCANS]]

With other seeds than the manual's, the tables are only printed.
"""

import itertools
import math
import sys
import warnings
from collections import Counter, defaultdict

import numpy as np
from benchmarks.harness import replace_table, table
from benchmarks.random_scans import make_case
from scipy.ndimage import gaussian_filter

import volrecon
from volrecon._formats.volume import coordinates

FIRST_SEED = 10_000
SCANS = 420
BLURS = (0, 1)  # voxels
# The key that a report of each mistake must give.
KEYS = {
    "unstated axis": "axis_column",
    "wrong axis": "axis_column",
    "rotation reversed": "angles",
    "columns flipped": "flip_columns",
    "rows flipped": "flip_rows",
    "transposed": "transpose",
    "feed reversed": "feed_per_turn",
    "wrong feed": "feed_per_turn",
    "roll": "detector_roll",
    "span": "angles",
    "unit": "angles",
}


def reconstruct(case, views, keys, **options):
    """None if the scan is refused."""
    side = 2 * math.ceil(case.radius)
    try:
        return volrecon.reconstruct(
            volrecon.Scan(views, keys), shape=(case.slices, side, side), voxel_size=1, workers=1, **options
        )
    except volrecon.InputError:
        return None


def error(case, volume):
    """Relative L2 as it is, and after a blur that keeps noise from hiding a mistake.

    The best mirror image counts, since no data can tell a scan from its mirror image.
    """
    if volume is None:
        return np.full(len(BLURS), math.inf)
    zs, ys, xs = coordinates(volume)
    inside = np.hypot(ys[:, None], xs) < case.radius
    exact = case.phantom.sample(zs, ys, xs)
    errors = []
    for blur in BLURS:
        truth = gaussian_filter(exact, (0, blur, blur))[:, inside]
        voxels = gaussian_filter(np.asarray(volume), (0, blur, blur))
        mirrors = (voxels[::z, ::y, ::x][:, inside] for z, y, x in itertools.product((1, -1), repeat=3))
        errors.append(min(np.linalg.norm(mirror - truth) for mirror in mirrors) / (np.linalg.norm(truth) + 1e-30))
    return np.array(errors)


def outcome(case):
    """What became of one scan, as words to be counted."""
    right = reconstruct(case, case.views, case.keys, check=False)
    checked = reconstruct(case, case.told_views, case.told_keys)
    findings = checked.record["check"]["findings"] if checked else []
    doubts = [finding for finding in findings if finding["about"] == "geometry" and finding["is_warning"]]
    if case.mistake is None:
        changed = not np.array_equal(np.asarray(checked), np.asarray(right))
        others = any(finding["about"] == "values" for finding in findings)
        return {"scans": True, "warned": bool(doubts), "changed": changed, "values": others}
    least = error(case, right)
    if (error(case, reconstruct(case, case.told_views, case.told_keys, check=False)) < 2 * least).all():
        return {"scans": True}
    if checked is None:
        return {"scans": True, "harmful": True, "refused": True}
    is_mended = (error(case, checked) < 1.5 * least).all()
    is_named = any(KEYS[case.mistake] in doubt["keys"] for doubt in doubts)
    return {"scans": True, "harmful": True, "mended" if is_mended else "named" if is_named else "missed": True}


def tally(counts, columns, heading):
    rows = [[name, *(str(count[column]) for column in columns)] for name, count in counts.items()]
    total = sum(counts.values(), Counter())
    return table([heading, *columns.values()], [*rows, ["all", *(str(total[column]) for column in columns)]])


def main(first=FIRST_SEED, count=SCANS):
    warnings.simplefilter("ignore", volrecon.ReconstructionWarning)
    right = defaultdict(Counter)
    wrong = {mistake: Counter() for mistake in KEYS}
    for seed in range(first, first + count):
        case = make_case(seed)
        words = [word for word, is_so in outcome(case).items() if is_so]
        (wrong[case.mistake] if case.mistake else right[case.kind]).update(words)
        if {"missed", "warned", "changed", "values"} & set(words):
            print(f"seed {seed}: {case.kind}; {', '.join(case.traits)}; {case.mistake}: {words[1:]}", flush=True)
    found = {"scans": "scans", "harmful": "error at least doubled"}
    found.update({word: word for word in ("mended", "named", "refused", "missed")})
    alarms = {"scans": "scans", "warned": "geometry warnings", "values": "warnings on values", "changed": "changed"}
    for name, text in {"mistakes": tally(wrong, found, "mistake"), "right": tally(right, alarms, "right scan")}.items():
        print(text)
        if (first, count) == (FIRST_SEED, SCANS):
            replace_table("checks.md", name, text)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
