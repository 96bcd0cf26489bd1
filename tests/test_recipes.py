"""The recipes of docs/architecture.md, carried out as they are written on a copy of the package."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import tifffile
from support import circle, lumpy, parallel, project, reconstruct, relative

import volrecon

PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()


def snippets(heading):
    section = PAGE.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"```py\n(.*?)```", section, re.DOTALL)


def insert(file, line, before):
    text = file.read_text()
    assert before in text
    file.write_text(text.replace(before, line + before, 1))


def test_a_new_method_correction_and_reader(tmp_path):
    package = tmp_path / "volrecon"
    shutil.copytree(Path(volrecon.__file__).parent, package, ignore=shutil.ignore_patterns("_kernels"))
    # numba files its cache under the source's folder, so these are loaded from where they are.
    (package / "_kernels").mkdir()
    (package / "_kernels/__init__.py").write_text(f"__path__ = [{str(Path(volrecon.__file__).parent / '_kernels')!r}]")

    code, line = snippets("Adding a method")
    (package / "_methods/smooth_fbp.py").write_text(code)
    insert(package / "_methods/registry.py", f"    {line}", before='    "rbf": Method(')

    code, line = snippets("Adding a correction")
    (package / "_corrections/scatter.py").write_text(code)
    insert(package / "_corrections/chain.py", "from volrecon._corrections.scatter import Scatter\n", "\nCORRECTIONS")
    insert(package / "_corrections/chain.py", "    Scatter,\n", before="    Paganin,\n")
    insert(package / "_options/groups.py", f"    {line}", before="    paganin:")

    (package / "_formats/readers/acme.py").write_text(snippets("Adding a format")[0])
    with (package / "_formats/readers/table.py").open("a") as table:
        table.write("from volrecon._formats.readers import acme\nREADERS = (*READERS, acme.READER)\n")

    keys = parallel(circle(60, 180))
    views = project(lumpy(11), keys, (4, 36))
    (tmp_path / "scan").mkdir()
    (tmp_path / "scan/rod.acme").write_text("[Acme]\nViews=60\nRows=4\nColumns=36\nPitch=1\nStep=3\n")
    for number, view in enumerate(views):
        tifffile.imwrite(tmp_path / f"scan/rod{number:03}.tif", (4e4 * (0.9 * np.exp(-view) + 0.1)).astype("u2"))
    command = ["reconstruct", "scan", "volume.zarr", "--method", "smooth-fbp", "--scatter", "0.1", "--workers", "1"]
    subprocess.run([sys.executable, "-m", "volrecon", *command], cwd=tmp_path, check=True, timeout=300)

    volume = volrecon.open_volume(tmp_path / "volume.zarr")
    assert volume.record["corrections"] == {"scatter": 0.1}
    assert relative(volume, reconstruct(volrecon.Scan(views, keys), filter="hann")) < 0.002
