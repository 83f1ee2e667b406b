"""The options that ``fit`` and ``bids`` share."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from pydra_fodl0.engine.request import Execution, Request
from pydra_fodl0.settings import BVEC_FRAMES, DEFAULTS, EXPORTS, METHODS, Settings
from pydra_fodl0.stages.options import INPUT_ROLES, option_warnings


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    """Add every option of a fit that names no file of one scan. Those not given are None."""
    _add_table_options(parser.add_argument_group("gradient table"))
    _add_method_options(parser.add_argument_group("method"))
    _add_output_options(parser.add_argument_group("outputs"))
    _add_running_options(parser.add_argument_group("running"))


def request_from(args: argparse.Namespace, dwi: Path) -> Request:
    """What the options ask for this scan, checked.

    An option that the method ignores draws a warning, even if it was given its default value.
    """
    given = {name: value for name, value in vars(args).items() if value is not None}
    settings = Settings(**{f.name: given[f.name] for f in fields(Settings) if f.name in given})
    files: dict[str, Any] = {role: given.get(role) for role in INPUT_ROLES} | {"dwi": dwi}
    warnings = tuple(option_warnings(settings, given))
    return Request(
        out=args.out, settings=settings, overwrite=args.overwrite, warnings=warnings, **files
    )


def execution_from(args: argparse.Namespace) -> Execution:
    """How to run."""
    return Execution(args.work_dir, args.nprocs, args.worker, args.sbatch_args)


def _add_table_options(group: Any) -> None:
    group.add_argument(
        "--bvec-frame",
        choices=BVEC_FRAMES,
        help="frame of the .bvec file (default: fsl, or voxel for QSIPrep's)",
    )
    _add_setting(group, "--b0-threshold", float, "B", "largest b-value that counts as unweighted")
    group.add_argument(
        "--shells",
        nargs="+",
        action=_ExtendAtCommas,
        metavar="B",
        help="b-values of the shells to fit (default: all)",
    )


def _add_method_options(group: Any) -> None:
    group.add_argument(
        "--method",
        choices=METHODS,
        help=f"l2l0 is the paper's, l2l1 and l2l2 its baselines (default: {DEFAULTS.method})",
    )
    group.add_argument(
        "--response",
        type=Path,
        metavar="F",
        help="a response.json, or MRtrix's text form (default: estimated)",
    )
    _add_setting(group, "--k", int, "N", "refined, l2l0: bound on the fibres in a voxel")
    _add_setting(group, "--beta", float, "X", "l2l1: weight of the l1 term, as a fraction of beta*")
    _add_setting(group, "--directions", int, "N", "directions in the dictionary")
    group.add_argument(
        "--sigma",
        action=_NumberOrMap,
        metavar="X|F",
        help="refined: noise level in the scan's units, as a number or a map (default: estimated)",
    )
    group.set_defaults(sigma_map=None)
    _add_switch(group, "--no-spatial", "spatial", "refined: fit each voxel without its neighbours")


def _add_output_options(group: Any) -> None:
    _add_setting(group, "--lmax", int, "N", "highest harmonic degree of the FOD")
    group.add_argument(
        "--export",
        dest="exports",
        nargs="+",
        action=_ExtendAtCommas,
        metavar="TOOL",
        help=f"also write files for any of {', '.join(EXPORTS)}",
    )
    _add_switch(group, "--no-report", "report", "leave out the HTML report")
    group.add_argument(
        "--overwrite", action="store_true", help="replace the result of a different command"
    )


def _add_running_options(group: Any) -> None:
    group.add_argument(
        "--nprocs", type=_count, metavar="N", help="cores to use (default: all that are available)"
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
    _add_setting(group, "--chunk-size", int, "N", "most voxels in one task")


def _add_setting(group: Any, flag: str, kind: type, metavar: str, text: str) -> None:
    action = group.add_argument(flag, type=kind, metavar=metavar)
    action.help = f"{text} (default: {getattr(DEFAULTS, action.dest):g})"


def _add_switch(group: Any, flag: str, setting: str, text: str) -> None:
    group.add_argument(flag, dest=setting, action="store_false", default=None, help=text)


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, not {text!r}")
    return int(text)


class _ExtendAtCommas(argparse.Action):
    """Items may be parted by spaces or by commas, and the option may be repeated."""

    def __call__(self, parser: Any, args: Any, values: Any, option_string: Any = None) -> None:
        items: list[Any] = ",".join(values).replace(",", " ").split()
        try:
            items = [float(item) for item in items] if self.dest == "shells" else items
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
