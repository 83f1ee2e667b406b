"""The BIDS app as a Boutiques descriptor. ``python -m tools.descriptor > boutiques.json``"""

import argparse
import json
from pathlib import Path
from typing import Any

from pydra_fodl0._version import __version__
from pydra_fodl0.cli import bids

_IDS = {"source": "bids_dir", "out": "output_dir_name", "level": "analysis_level"}
_WRITTEN = ("out", "work_dir")  # a Boutiques file must exist before the run
_LEFT_OUT = ("help", "version", "worker", "sbatch_args")  # a platform has its own scheduler
_ERRORS = {
    1: "A fit failed, and not because of its input",
    2: "Bad input or bad options",
    3: "Under --strict, a result has a serious finding",
}


def describe_app() -> dict[str, Any]:
    """One input for each argument that ``fodl0 bids --help`` shows."""
    subparsers = argparse.ArgumentParser().add_subparsers()
    bids.add_parser(subparsers)
    parser = subparsers.choices["bids"]
    shown = [a for a in parser._actions if a.help != argparse.SUPPRESS and a.dest not in _LEFT_OUT]
    source, out, level, *options = map(_input, sorted(shown, key=lambda a: bool(a.option_strings)))
    # Boutiques' template for BIDS apps wants a new or an existing output folder under one key, and
    # knows no response level. So a second input for the level, with every choice, goes last.
    out |= {"value-key": "[OUTPUT_DIR]", "optional": True}
    folders = [out, out | {"id": "output_dir", "name": "existing output dir", "type": "File"}]
    usual = {"id": "bids_level", "name": "BIDS level", "value-choices": ["participant", "group"]}
    last = {"value-key": "[ANY_LEVEL]", "command-line-flag": "--"}
    levels = [level | own | {"optional": True} for own in (usual, last)]
    inputs = [source, *folders, levels[0], *options, levels[1]]
    keys = " ".join(dict.fromkeys(str(item["value-key"]) for item in inputs))
    derivatives = {"id": "derivatives", "name": "derivatives", "path-template": "[OUTPUT_DIR]"}
    one_of = {"mutually-exclusive": True, "one-is-required": True}
    return {
        "name": "pydra-fodl0",
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "command-line": f"mkdir -p [OUTPUT_DIR]; fodl0 bids {keys}",
        "inputs": inputs,
        "groups": [
            {"id": name, "name": name, "members": [item["id"] for item in pair], **one_of}
            for name, pair in (("output", folders), ("level", levels))
        ],
        "output-files": [derivatives],
        "error-codes": [{"code": code, "description": text} for code, text in _ERRORS.items()],
        "tags": {"domain": ["neuroinformatics", "dmri"], "bids": True},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    flag = next((word for word in action.option_strings if word.startswith("--")), "")
    name = flag.removeprefix("--").replace("-", "_") or _IDS[action.dest]
    item = {
        "id": name,
        "name": name.replace("_", " "),
        "description": (action.help or "").replace("%%", "%"),
        "value-key": f"[{name.upper()}]",
        **_type(action),
    }
    if flag:
        item |= {"command-line-flag": flag, "optional": True}
    if action.nargs == "+":
        item["list"] = True
    if action.choices:
        item["value-choices"] = list(action.choices)
    return item


def _type(action: argparse.Action) -> dict[str, Any]:
    if action.nargs == 0:
        return {"type": "Flag"}
    if action.type is Path and action.dest not in _WRITTEN:
        return {"type": "File"}
    if action.metavar == "N" or action.type is int:
        return {"type": "Number", "integer": True}
    return {"type": "Number" if action.type is float else "String"}


if __name__ == "__main__":
    print(json.dumps(describe_app(), indent=2, ensure_ascii=False))
