import numpy as np
import pytest
from support import reconstruct, warnings_of

import volrecon
from volrecon import quality
from volrecon._api.simulation import Simulation
from volrecon._simulation.catalogue import NAMED
from volrecon._simulation.projection import ProjectionStage

ROD = {"ellipsoids": [{"half_axes": [1e5, 20, 20], "value": 0.02}]}


def description(phantom=ROD, fineness=1, rows=8, **scanner):
    geometry = {"beam": "cone", "source_to_axis": 500, "source_to_detector": 1000, "pixel_size": 2 / fineness}
    geometry["angles"] = {"step": 3 / fineness}
    return {
        "shape": [120 * fineness, rows, 56 * fineness],
        "geometry": geometry,
        "phantom": phantom,
        "scanner": scanner,
    }


def views_of(described):
    return volrecon.simulate(described).projections[:]


def test_noise_is_seeded_and_does_not_depend_on_the_chunking():
    noisy = description(photons=1e3, gaussian_noise=0.01, gain_spread=0.01, zingers=0.01, seed=5)
    simulation, whole = Simulation.read(noisy), views_of(noisy)
    stage = ProjectionStage(simulation.phantom, simulation.geometry, simulation.scanner)
    np.testing.assert_array_equal(stage.compute((slice(17, 20), slice(2, 5), slice(0, 56)), {}), whole[17:20, 2:5])
    assert not np.array_equal(whole, views_of({**noisy, "scanner": {**noisy["scanner"], "seed": 6}}))


def test_the_variance_of_the_noise():
    clean = views_of(description())
    expected = np.exp(clean) / 2000 + 0.02**2
    assert ((views_of(description(photons=2000, gaussian_noise=0.02)) - clean) ** 2 / expected).mean() == pytest.approx(
        1, abs=0.02
    )


def test_variance_falls_as_one_over_the_dose():
    low, high = (
        quality.noise(reconstruct(volrecon.simulate(description(rows=28, photons=n))), (0, 0, 0), 12)
        for n in (1e3, 9e3)
    )
    assert (low["standard_deviation"] / high["standard_deviation"]) ** 2 == pytest.approx(9, rel=0.1)
    assert high["mean"] == pytest.approx(0.02, rel=0.005)


def test_twice_the_resolution_takes_sixteen_times_the_dose():
    # The dose is photons a pixel, times pixels (4 times as many), times views (twice as many).
    coarse, fine = (
        quality.noise(reconstruct(volrecon.simulate(description(fineness=k, rows=28 * k, photons=n))), (0, 0, 0), 12)
        for k, n in ((1, 1e4), (2, 16 * 1e4 / 8))
    )
    assert fine["snr"] == pytest.approx(coarse["snr"], rel=0.05)


def test_a_pixel_averages_intensities_not_line_integrals():
    edge = {"ellipsoids": [{"center": [0, 0, 5.75], "half_axes": [1e5, 5, 5], "value": 50}]}
    half_covered = views_of(description(edge, detector_aperture=1))[0, 0, 28]
    assert half_covered == pytest.approx(-np.log(13 / 18), rel=1e-3)  # two of three sample lines see air


def test_a_focal_spot_blurs_by_its_size_at_the_axis():
    wire = {"ellipsoids": [{"half_axes": [1e5, 1.5, 1.5], "value": 1e-3, "order": 3}]}
    sharp, blurred = (views_of(description(wire, 4, 1, focal_spot=size))[0, 0] for size in (0, 3))
    places = (np.arange(224) - 111.5) / 4
    assert blurred @ places**2 / blurred.sum() - sharp @ places**2 / sharp.sum() == pytest.approx(1.5**2 / 12, rel=0.02)


def test_faults_are_where_they_are_asked_for():
    faults = {"faulty_rays": [[3, 1, 7, 0.5]], "faulty_channels": [[20, 0.5]], "faulty_views": [[9, 0.5]]}
    expected = np.zeros((120, 8, 56))
    expected[3, 1, 7] += 1
    expected[:, :, 20] += 1
    expected[9] += 1
    np.testing.assert_allclose(
        views_of(description(**faults)) - views_of(description()), np.log(2) * expected, atol=1e-6
    )


@pytest.mark.parametrize("name", NAMED)
def test_every_phantom_reconstructs_to_itself(name):
    described = description({"name": name, "radius": 26}, 2, 12)
    found = quality.compare(reconstruct(volrecon.simulate(described), shape=(8, 104, 104)), described)
    assert 0 < found["relative_error"] < (0.03 if "smooth" in name else 0.2)


def test_a_phantom_from_a_file_and_its_rmse(tmp_path):
    (tmp_path / "mine.toml").write_text("[[ellipsoids]]\nhalf_axes = [1e5, 20, 20]\nvalue = 0.02\n")
    volume = reconstruct(volrecon.simulate(description(str(tmp_path / "mine.toml"))), shape=(2, 8, 8))
    found = quality.compare(volume, {"ellipsoids": [{"half_axes": 99, "value": 0.025}]})
    assert (found["rmse"], found["relative_error"]) == pytest.approx((0.005, 0.2), rel=0.01)


def test_the_psf_and_mtf_of_a_known_blur():
    ys = np.arange(-20, 21) * 0.25
    blob = 0.3 + np.exp(-((ys[:, None] - 0.5) ** 2 + ys**2) / 2 / 0.8**2)[None]
    found = quality.resolution(volrecon.Volume(blob, (1, 0.25, 0.25), (0, -5, -5), {}), (0, 0.5, 0), 4)
    assert found["fwhm"] == pytest.approx((2.355 * 0.8,) * 2, rel=0.01)
    np.testing.assert_allclose(found["mtf"], np.exp(-2 * (np.pi * 0.8 * found["frequencies"]) ** 2), atol=1e-3)
    assert found["mtf50"] == pytest.approx(np.sqrt(np.log(2) / 2) / np.pi / 0.8, rel=0.01)


def test_a_softer_filter_has_a_lower_mtf():
    scan = volrecon.simulate(
        description({"ellipsoids": [{"half_axes": [1e5, 0.6, 0.6], "value": 1}]}, detector_aperture=1)
    )
    sharp, soft = (
        quality.resolution(reconstruct(scan, shape=(1, 64, 64), voxel_size=0.25, filter=name), (0, 0, 0), 7)["mtf50"]
        for name in ("ram-lak", "hann")
    )
    assert 0.15 < soft < 0.8 * sharp


def test_too_few_views_get_a_warning():
    sparse = {**description(), "shape": [20, 8, 56]}
    sparse["geometry"]["angles"] = {"step": 18}
    assert "too few views" in warnings_of(reconstruct(volrecon.simulate(sparse)))
    assert warnings_of(reconstruct(volrecon.simulate(description()))) == ""
