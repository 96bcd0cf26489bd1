import html
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from support import BEADED_CYLINDER, circle, cone, project, reconstruct

import volrecon
from volrecon._cli.main import main

HOSTILE = "<img src=x onerror=document.title=1><b>&amp;"
# Moves the controls as a user would, and leaves the grey of the slice's middle in the page.
DRIVER = """<script>
const middle = () => element("slice").getContext("2d").getImageData(28, 28, 1, 1).data[0], seen = [];
for (const [id, value] of [["low", 0], ["high", 0.04], ["high", 0.025], ["z", 0]]) {
  element(id).value = value;
  element(id).dispatchEvent(new Event("input"));
  seen.push(middle());
}
add(document.body, "p", "greys " + seen.join(" "));
</script>"""


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder, keys = tmp_path_factory.mktemp("report"), cone(circle(90))
    (folder / "<").mkdir()
    np.save(path := folder / "<" / f"script>{HOSTILE}.npy", project(BEADED_CYLINDER, keys, (16, 64)))
    reconstruct(volrecon.open_scan(path, keys), folder / "v.zarr", shape=(20, 56, 56))
    assert main(["report", str(folder / "v.zarr")]) == 0
    return folder / "v.html"


def test_the_page_is_self_contained_and_replaces_only_a_report(page, tmp_path):
    assert not re.search(r"https?:|<link|<img", page.read_text())
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(volrecon.InputError, match="not a report"):
        volrecon.report(page.with_suffix(".zarr"), tmp_path / "index.html")


def test_in_a_browser(page, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    (tmp_path / "driven.html").write_text(page.read_text() + DRIVER)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --dump-dom" + " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "driven.html").as_uri()]
    document = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    shown = re.sub(r"<script.*?</script>", "", document, flags=re.DOTALL)
    assert html.escape(HOSTILE, quote=False) in shown and "<img" not in shown and "<b>" not in shown
    assert all(
        phrase in shown for phrase in ("Warning: the grid reaches beyond", "z = -9.5 mm", "filter ram-lak", "filtered")
    )
    assert list(map(int, re.search(r"greys (\d+) (\d+) (\d+) (\d+)", shown).groups()))[1:] == pytest.approx(
        [128, 204, 0], abs=4
    )
