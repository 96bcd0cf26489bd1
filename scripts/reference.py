"""Write docs/options.md from the declarations of the options."""

from pathlib import Path

from volrecon._api.reference import explanation
from volrecon._cli.parser import COMMANDS
from volrecon._options.declaration import options_of

INTRODUCTION = """# Options

`python scripts/reference.py` writes this page. In Python and in a batch file an option has underscores for its dashes,
`True` for a flag, and a list for numbers with commas between them. A flag `--no-NAME` is `NAME=False` there.
"""


def _spelling(option):
    if not option.on_command_line:
        return f"`{option.name}=`, in Python only"
    value = f"[{option.metavar}]" if option.is_bare else option.metavar
    return "`" + f"{option.flag} {value}".strip().replace("|", " or ") + "`"


def page():
    sections = {}
    for name, command in COMMANDS.items():
        for group in command.groups:
            commands, options = sections.setdefault(group.__doc__, ({}, {}))
            commands[f"`{name}`"] = None
            options.update(options_of(group))
    lines = [INTRODUCTION]
    for title, (commands, options) in sections.items():
        lines += [f"## {title}\n", f"For {', '.join(commands)}.\n", "| option | meaning |", "| --- | --- |"]
        lines += [f"| {_spelling(option)} | {explanation(option)} |" for option in options.values()]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs" / "options.md").write_text(page())
