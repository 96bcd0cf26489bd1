"""What a release promises, as plain data. Run it as a script to write the file that pins a new release."""

import argparse
import inspect
import json
import re
import warnings
from pathlib import Path

import volrecon
from volrecon._cli.parser import build_parser
from volrecon._geometry.keys import KEYS


def arguments_of(function):
    """Each argument as [name, kind, default]."""
    return [
        [name, argument.kind.name, None if argument.default is argument.empty else repr(argument.default)]
        for name, argument in inspect.signature(function).parameters.items()
    ]


def public_objects():
    found = {name: getattr(volrecon, name) for name in volrecon.__all__}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            found.update({f"{name}.{member}": getattr(module, member) for member in module.__all__})
    return found


def signatures():
    functions = {name: item for name, item in public_objects().items() if inspect.isfunction(item)}
    return {name: arguments_of(item) for name, item in {**functions, "Scan": volrecon.Scan}.items()}


def classes():
    """The bases and the public members of each class."""
    return {
        name: {
            "bases": [base.__name__ for base in item.__mro__[1:]],
            "members": [member for member in dir(item) if not member.startswith("_")],
        }
        for name, item in public_objects().items()
        if inspect.isclass(item)
    }


def commands():
    """For each command, its positional arguments in order, and how many values each flag takes."""
    chooser = next(action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        name: {
            "positional": [action.nargs for action in parser._actions if not action.option_strings],
            "flags": {flag: action.nargs for action in parser._actions for flag in action.option_strings},
        }
        for name, parser in chooser.choices.items()
    }


def field_types(value):
    """A result with each value replaced by the name of its type."""
    if isinstance(value, dict):
        return {name: field_types(item) for name, item in value.items()}
    return "number" if isinstance(value, int | float) and not isinstance(value, bool) else type(value).__name__


def results(folder):
    """The fields of what the calls return and store."""
    geometry = {"beam": "cone", "source_to_axis": 200, "source_to_detector": 400, "pixel_size": 2}
    description = {
        "shape": [60, 32, 32],
        "geometry": {**geometry, "angles": {"step": 6}},
        "phantom": {"name": "smooth-shepp-logan", "radius": 14},
    }
    scan = volrecon.simulate(description, folder / "scan.zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        volume = volrecon.reconstruct(scan, folder / "volume.zarr", filter="hann", binning=2, hounsfield=0.02)
    record = volume.record
    del record["sketch"]["sinogram"]["grey"]
    found = {
        "record": record,
        "estimate": volrecon.estimate(scan),
        "calibrate": volrecon.calibrate(scan),
        "compare": volrecon.quality.compare(volume, description),
    }
    return field_types(found)


def examples(root):
    """The manual's examples as [language, text], page by page."""
    pages = [root / "README.md", root / "datasets" / "README.md", *sorted((root / "docs").glob("*.md"))]
    found = {page.stem: re.findall(r"```(python|sh|toml)\n(.*?)```", page.read_text(), re.DOTALL) for page in pages}
    return {name: blocks for name, blocks in found.items() if blocks}


def describe(folder):
    return {
        "names": sorted(public_objects()),
        "signatures": signatures(),
        "classes": classes(),
        "commands": commands(),
        "geometry_keys": list(KEYS),
        "results": results(folder),
        "examples": examples(Path(volrecon.__file__).parents[1]),
    }


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as temporary:
        parts = describe(Path(temporary))
    lines = []
    for title, part in parts.items():
        if isinstance(part, dict):
            entries = ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in part.items())
            lines.append(f' "{title}": {{\n{entries}\n }}')
        else:
            lines.append(f' "{title}": {json.dumps(part)}')
    Path(__file__).with_name(f"{volrecon.__version__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
