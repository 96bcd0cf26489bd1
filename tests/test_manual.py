"""Runs the manual's `sh` and `python` examples, page by page. A `toml` one that starts with a file name is saved."""

import re
import shutil
from pathlib import Path

import pytest
from examples import run_examples

import volrecon
from volrecon._geometry.keys import KEYS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "datasets" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_and_links(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    run_examples(re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL), monkeypatch)
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^)#]+)[^)]*\)", text))


def test_every_key_and_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    wanted = [
        *(f"`{name}" for name in (*KEYS, *volrecon.__all__)),
    ]
    assert [name for name in wanted if name not in manual] == []
