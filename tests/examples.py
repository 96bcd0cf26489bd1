"""Running the examples of a manual's page in the current folder."""

import shlex
import tomllib
from pathlib import Path

from volrecon._cli import commands
from volrecon._cli.main import main
from volrecon._geometry.keys import check_names


def use_threads(monkeypatch):
    """Let the command run on threads, which start sooner than processes."""
    monkeypatch.setattr(commands, "PREFERS_PROCESSES", False)


def run_examples(examples, monkeypatch):
    """Each is (language, text). A `toml` one that is no geometry starts with the name under which it is saved."""
    use_threads(monkeypatch)
    names = {}
    for language, example in examples:
        if language == "python":
            exec(example, names)
        elif language == "sh":
            for line in example.splitlines():
                assert main(shlex.split(line)[1:]) == 0, line
        elif language == "toml" and "beam" in (keys := tomllib.loads(example)):
            check_names(keys)
        elif language == "toml":
            Path(example.split()[1]).write_text(example)
