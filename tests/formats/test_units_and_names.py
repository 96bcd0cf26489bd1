"""What a volume says of itself is true, and the options of opening reach the flats."""

import json

import numpy as np
import pytest
import samples
from samples import COUNTS, KEYS
from support import reconstruct

import volrecon
from volrecon._cli.main import main


@pytest.mark.parametrize(("keys", "length", "units"), [(None, "pixels", "1/pixel"), ({"pixel_size": 1}, "mm", "1/mm")])
def test_an_unknown_pixel_size_is_not_called_millimetres(tmp_path, keys, length, units):
    path, _ = samples.exchange(tmp_path)
    scan = volrecon.open_scan(path, {"air_level": 256, "axis_column": 31.5, **(keys or {})})
    volume = reconstruct(scan, tmp_path / "v.zarr")
    assert volume.record["units"] == units
    assert f"voxels of 1 {length}, in {units}" in volrecon.info(tmp_path / "v.zarr")
    metadata = json.loads((tmp_path / "v.zarr" / "zarr.json").read_text())["attributes"]["ome"]["multiscales"][0]
    assert [axis.get("unit") for axis in metadata["axes"]] == [{"mm": "millimeter"}.get(length)] * 3
    volrecon.report(volume, tmp_path / "v.html")
    assert f'"length_unit": "{length}"' in (tmp_path / "v.html").read_text()


@pytest.mark.parametrize("name", ["out.tif", "OUT.NII.GZ"])
def test_a_volume_is_not_written_under_an_exports_name(tmp_path, name):
    with pytest.raises(volrecon.InputError, match=f"volrecon export {name[:3]}.zarr {name}"):
        volrecon.reconstruct(volrecon.Scan(COUNTS, KEYS), tmp_path / name)
    with pytest.raises(volrecon.InputError, match="zarr folder"):
        volrecon.import_scan(volrecon.Scan(COUNTS, KEYS), tmp_path / name)
    assert list(tmp_path.iterdir()) == []


def test_the_spectrums_mean_energy_is_told(tmp_path):
    (tmp_path / "80 kV.csv").write_text("80 kV, 1 mm Al\n30,100\n50,300\n")
    volume = reconstruct(volrecon.Scan(COUNTS, KEYS), spectrum=tmp_path / "80 kV.csv")
    assert "mean energy of 45.0 keV" in " ".join(volume.record["notes"])


@pytest.mark.parametrize("flats", ["stack", "image", "raw"])
def test_flats_are_stored_as_the_views_are(tmp_path, flats):
    flat = 256 + COUNTS[0]
    stored = {"stack": np.stack([flat, flat]).T, "image": flat.T, "raw": flat[None]}[flats]
    keys = {name: value for name, value in KEYS.items() if name != "air_level"}
    if flats == "raw":
        COUNTS.tofile(tmp_path / "s")
        stored.tofile(tmp_path / "flat")
        scan = volrecon.open_scan(tmp_path / "s", keys, raw="<u2,6,32,64", flats=tmp_path / "flat")
    else:
        np.save(tmp_path / "s.npy", COUNTS.T)
        scan = volrecon.open_scan(tmp_path / "s.npy", keys, axes=["column", "row", "view"], flats=stored)
    np.testing.assert_allclose(scan.line_integrals().compute(), np.log(flat / COUNTS), rtol=1e-4)


def test_the_command_takes_axes(tmp_path, capsys):
    np.save(tmp_path / "radon.npy", COUNTS[:, 0].T)
    assert main(["info", str(tmp_path / "radon.npy"), "--axes", "column,view"]) == 0
    assert "6 images of 1 x 64 pixels" in capsys.readouterr().out
