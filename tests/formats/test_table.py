import re
from pathlib import Path

import numpy as np
import pytest
import tifffile

import volrecon
from volrecon._formats import opening

KEYS = {"beam": "parallel", "pixel_size": 1, "angles": {"step": 30}, "values": "line_integrals"}


def test_the_manuals_reader_works_as_written(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    module = {}
    exec(re.search(r"## Adding a format.*?```py\n(.*?)```", manual, re.DOTALL)[1], module)
    monkeypatch.setattr(opening, "READERS", (*opening.READERS, module["READER"]))
    (tmp_path / "a.acme").write_text("[Acme]\nViews=6\nRows=4\nColumns=8\nPitch=0.25\nStep=30\n")
    for view in range(6):
        tifffile.imwrite(tmp_path / f"a{view}.tif", np.full((4, 8), 100, "u2"))
    for path in (tmp_path, tmp_path / "a.acme"):
        assert volrecon.open_scan(path).shape == (6, 4, 8)
        assert "pixel_size = 0.25  (Pitch)" in volrecon.info(path)


def test_options_that_a_format_cannot_take_are_refused(tmp_path):
    np.save(tmp_path / "RTK HDF5.npy", np.ones((6, 4, 8)))
    (tmp_path / "g.xml").write_text("<RTKThreeDCircularGeometry/>")
    with pytest.raises(volrecon.InputError, match="no datasets"):
        volrecon.open_scan(tmp_path / "RTK HDF5.npy", KEYS, dataset="data")
    with pytest.raises(volrecon.InputError, match="MetaImage"):
        volrecon.open_scan(tmp_path / "RTK HDF5.npy", tmp_path / "g.xml")
