"""The options that ``fit`` and ``bids`` share."""

import argparse
from pathlib import Path
from typing import Any

from pydra_fodl0.engine.request import Execution, Request
from pydra_fodl0.settings import (
    DEFAULTS,
    FILES,
    OPTIONS,
    SETTINGS,
    Settings,
    flag_of,
    help_of,
    type_of,
)
from pydra_fodl0.stages.options import option_warnings


def add_fit_options(parser: argparse.ArgumentParser) -> Any:
    """Add every option of a fit that names no file of one scan. Returns the group "running"."""
    add_group(parser, "gradient table")
    add_group(parser, "method")
    outputs = add_group(parser, "outputs")
    outputs.add_argument(
        "--overwrite", action="store_true", help="replace the result of a different command"
    )
    outputs.add_argument(
        "--strict",
        action="store_true",
        help="write the result, then exit with status 3 if a finding is serious",
    )
    _add_running_options(running := add_group(parser, "running"))
    return running


def add_group(parser: argparse.ArgumentParser, title: str) -> Any:
    """Add the flag of each setting and file under this heading. Returns the group."""
    group = parser.add_argument_group(title)
    for name, option in OPTIONS.items():
        if option.group == title:
            group.add_argument(flag_of(name), dest=name, default=None, **_flag_details(name))
    return group


def request_from(args: argparse.Namespace, dwi: Path) -> Request:
    """What the options ask for this scan, checked.

    An option that the method ignores draws a warning, even if it was given its default value.
    """
    given = {name: value for name, value in vars(args).items() if value is not None}
    settings = Settings(**{name: given[name] for name in SETTINGS if name in given})
    files: dict[str, Any] = {role: given.get(role) for role in FILES} | {"dwi": dwi}
    warnings = tuple(option_warnings(settings, given))
    return Request(
        out=args.out, settings=settings, overwrite=args.overwrite, warnings=warnings, **files
    )


def execution_from(args: argparse.Namespace) -> Execution:
    """How to run."""
    low_mem = getattr(args, "low_mem", False)
    return Execution(args.work_dir, args.nprocs, args.worker, args.sbatch_args, low_mem)


def _flag_details(name: str) -> dict[str, Any]:
    option, default = OPTIONS[name], getattr(DEFAULTS, name, None)
    text = help_of(name).replace("%", "%%")
    if isinstance(default, bool):
        action = "store_false" if default else "store_true"
        return {"action": action, "help": f"do not {text}" if default else text}
    shown = option.unset or (f"{default:g}" if isinstance(default, float) else default)
    details: dict[str, Any] = {"help": f"{text} (default: {shown})" if shown else text}
    if name in FILES:
        return details | {"type": Path, "metavar": "F"}
    if name == "sigma":
        text = details["help"].replace(option.help, f"{option.help}, as a number or a map")
        return {"help": text, "action": _NumberOrMap, "metavar": "X|F"}
    kind, is_list = type_of(name)
    details["metavar"] = option.metavar or {int: "N", float: "X", str: "NAME"}[kind]
    if is_list:
        return details | {"nargs": "+", "action": _ExtendAtCommas}
    return details | {"type": kind, "choices": option.choices or None}


def _add_running_options(group: Any) -> None:
    group.add_argument(
        "--nprocs",
        type=whole_number,
        metavar="N",
        help="cores to use (default: all that are available)",
    )
    group.add_argument(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="keep the stages here, so that a rerun resumes (default: a temporary folder)",
    )
    group.add_argument(
        "--worker",
        default=Execution.worker,
        metavar="NAME",
        help="Pydra worker: debug (threads in one process; the default), cf, slurm or a plug-in",
    )
    group.add_argument(
        "--sbatch-args",
        default=Execution.sbatch_args,
        metavar="TEXT",
        help='for the slurm worker, as in --sbatch-args "--time=30 --cpus-per-task=4"',
    )


def whole_number(text: str) -> int:
    """An argument's type: a count of one or more."""
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, not {text!r}")
    return int(text)


class _ExtendAtCommas(argparse.Action):
    """Items may be parted by spaces or by commas, and the option may be repeated."""

    def __call__(self, parser: Any, args: Any, values: Any, option_string: Any = None) -> None:
        items: list[Any] = ",".join(values).replace(",", " ").split()
        try:
            items = list(map(type_of(self.dest)[0], items))
        except ValueError:
            raise argparse.ArgumentError(self, f"must be b-values, not {values}") from None
        setattr(args, self.dest, (*(getattr(args, self.dest) or ()), *items))


class _NumberOrMap(argparse.Action):
    """Sets either ``sigma`` or ``sigma_map``."""

    def __call__(self, parser: Any, args: Any, values: Any, option_string: Any = None) -> None:
        try:
            args.sigma, args.sigma_map = float(values), None
        except ValueError:
            args.sigma, args.sigma_map = None, Path(values)
