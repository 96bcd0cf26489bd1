"""Other people's 2D reconstructors, each timed on one slice of a parallel scan with unit pixels."""

import time

import numpy as np


def _best_of_two(function):
    """The first call may compile."""
    times = []
    for _ in range(2):
        started, result = time.perf_counter(), function()
        times.append(time.perf_counter() - started)
    return result, min(times)


def algotom(sinogram, degrees):
    from algotom.rec.reconstruction import fbp_reconstruction

    centre = (sinogram.shape[1] - 1) / 2
    options = {"angles": np.radians(degrees), "apply_log": False, "gpu": False, "filter_name": None}
    image, seconds = _best_of_two(lambda: fbp_reconstruction(sinogram, centre, **options))
    return image[::-1], seconds


def astra(sinogram, degrees):
    import astra as toolbox

    side = sinogram.shape[1]
    rays, grid = (
        toolbox.create_proj_geom("parallel", 1.0, side, np.radians(degrees)),
        toolbox.create_vol_geom(side, side),
    )
    image, seconds = _best_of_two(
        lambda: toolbox.OpTomo(toolbox.create_projector("linear", rays, grid)).reconstruct("FBP", sinogram)
    )
    return image[::-1], seconds


def scikit_image(sinogram, degrees):
    from skimage.transform import iradon

    started = time.perf_counter()
    return iradon(sinogram.T, degrees)[::-1], time.perf_counter() - started


def nufft_seconds(side, views):
    """For one slice, with the plan made: finufft at the settings that suit gridding, and volrecon's own."""
    import finufft

    from volrecon._engines.nufft import GROUP, Gridder

    angles, frequencies = np.linspace(0, np.pi, views, endpoint=False)[:, None], np.fft.rfftfreq(side)
    kys, kxs = np.sin(angles) * frequencies, np.cos(angles) * frequencies
    plan = finufft.Plan(1, (side, side), eps=1e-3, dtype="complex64", upsampfac=1.25, nthreads=1)
    plan.setpts(*((2 * np.pi * part).astype(np.float32).ravel() for part in (kys, kxs)))
    values, images = np.ones((*kys.shape, GROUP), np.complex64), np.empty((GROUP, side, side), np.float32)
    gridder, one_slice = Gridder(kys, kxs, (side, side), 5, 1.25), values[..., 0].ravel()
    return _best_of_two(lambda: plan.execute(one_slice))[1], _best_of_two(lambda: gridder.images(values, images))[
        1
    ] / GROUP
