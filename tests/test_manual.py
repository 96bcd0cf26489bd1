"""Runs the manual's `sh` and `python` examples, page by page. A `toml` one that starts with a file name is saved."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import volrecon
from volrecon._api.reconstruction import OPTIONS
from volrecon._cli import commands
from volrecon._cli.main import main
from volrecon._geometry.keys import KEYS, check_names

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "datasets" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_and_links(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    on_threads = commands.make_venue
    monkeypatch.setattr(commands, "make_venue", lambda *arguments, **_: on_threads(*arguments))  # which start sooner
    text, names = page.read_text(), {}
    for language, example in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(example, names)
        elif language == "sh":
            assert [main(shlex.split(line)[1:]) for line in example.splitlines()] == [0] * len(example.splitlines())
        elif language == "toml" and "beam" in (keys := tomllib.loads(example)):
            check_names(keys)
        elif language == "toml":
            (tmp_path / example.split()[1]).write_text(example)
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([^)#]+)[^)]*\)", text))


def test_every_option_key_and_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    wanted = [
        *(f"--{name.replace('_', '-')}" for name in OPTIONS),
        *(f"`{name}" for name in (*KEYS, *volrecon.__all__)),
    ]
    assert [name for name in wanted if name not in manual] == []
