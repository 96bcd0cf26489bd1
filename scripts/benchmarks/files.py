"""Start-up, opening and importing."""

import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import tifffile

import volrecon
from benchmarks import scans
from benchmarks.harness import table
from benchmarks.speed import cone_npy

KEYS = {"beam": "parallel", "pixel_size": 1, "angles": {"step": 0.5}, "air_level": 5e4}


def _seconds(function, *arguments, **options):
    started = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - started


def start(bench):
    helps = [
        _seconds(subprocess.run, [sys.executable, "-m", "volrecon", "--help"], capture_output=True) for _ in range(5)
    ]
    scan, cache = bench.scan("cone64", scans.cone(64, 90)), {"VOLRECON_CACHE_DIR": str(bench.folder / "cache")}
    cold, warm = (bench.run(scan, environment=cache).seconds for _ in range(2))
    shutil.rmtree(cache["VOLRECON_CACHE_DIR"])
    rows = [["`volrecon --help`", f"{np.median(helps):.2f}"], ["`fdk` of 64^3, which is all start-up", f"{warm:.1f}"]]
    return table(["", "seconds"], [*rows, ["compiling `fdk`'s kernels on the first run", f"{cold - warm:.1f}"]])


def _read_all(paths, threads):
    def decoded_size(path):
        return (imagecodecs.png_decode(path.read_bytes()) if path.suffix == ".png" else tifffile.imread(path)).size

    with ThreadPoolExecutor(threads) as pool:
        return sum((pool.map if threads > 1 else map)(decoded_size, paths))


def _reading_and_importing(bench, folder):
    """Medians of five rounds. The libraries get one thread or all the cores, whichever suits them."""
    paths, store, rounds = list(folder.iterdir()), bench.folder / "imported.zarr", []
    threads = min({1, bench.cores}, key=lambda threads: _seconds(_read_all, paths[:400], threads))
    for _ in range(5):
        reading = _seconds(_read_all, paths, threads)
        shutil.rmtree(store, ignore_errors=True)
        rounds.append((reading, _seconds(lambda: volrecon.import_scan(volrecon.open_scan(folder, KEYS), store))))
    shutil.rmtree(store)
    return np.median(rounds, axis=0)


def files(bench):
    folder, rows = bench.folder / "images", []
    views = np.load(cone_npy(bench)[0], mmap_mode="r")
    counts = [np.random.default_rng(0).poisson(5e4 * np.exp(-view)).astype("u2") for view in views[::90]]
    encoders = {
        "PNG": imagecodecs.png_encode,
        "TIFF, LZW": lambda image: imagecodecs.tiff_encode(image, compression="lzw"),
    }
    for name, encode in {**encoders, "TIFF, plain": imagecodecs.tiff_encode}.items():
        folder.mkdir()
        for number, content in enumerate([encode(image) for image in counts] * 180):
            (folder / f"view{number}.{name[:3].lower()}").write_bytes(content)
        reading, importing = _reading_and_importing(bench, folder)
        rows.append([name, f"{reading:.2f}", f"{importing:.2f}", f"{reading / importing:.0%}"])
        shutil.rmtree(folder)
    folder.mkdir()
    tifffile.imwrite(folder / "view0.tif", counts[0][:8, :8])
    for number in range(1, 50_000):
        (folder / f"view{number}.tif").hardlink_to(folder / "view0.tif")
    opening = _seconds(volrecon.open_scan, folder, KEYS)
    shutil.rmtree(folder)
    header = ["", "reading and decoding, s", "`import_scan`, s", "speed of the import"]
    return f"{table(header, rows)}\n\nA folder of 50,000 views opens in {opening:.1f} s."
