"""``fodl0 array``: a study as a Slurm array."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from pydra_fodl0.cli import bids, tracts
from pydra_fodl0.cli.options import request_from, whole_number
from pydra_fodl0.errors import InputError

if TYPE_CHECKING:
    from pydra_fodl0.bids.names import BidsScan

_USUAL_TASKS = 50


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "array",
        help="submit a BIDS data set to Slurm, and return",
        description="Submit a Slurm array that fits the scans that `fodl0 bids` would, and then a "
        "job for the group level. --sbatch-args applies to every job.",
        usage="%(prog)s BIDS_DIR OUT_DIR [options]",
    )
    bids.add_folders(parser)
    _add_own(parser.add_argument_group("the array"))
    bids.add_options(parser)
    parser.set_defaults(run=run, level="participant", share=None)


def run(args: argparse.Namespace) -> int:
    template = request_from(args, args.source)
    from pydra_fodl0.bids.response import with_study_response
    from pydra_fodl0.engine.slurm import array, scheduler

    cores = [f"--cpus-per-task={args.nprocs}"] if args.nprocs else []
    arguments = cores + scheduler.split_arguments(args.sbatch_args, scheduler.RESERVED)
    _check(args)
    if args.dry_run:
        return bids.run(args)
    scans = bids.choose_scans(args)[0]
    tracts.check_study(args)
    if not (response := args.common_response and _may_estimate(args, scans)):
        with_study_response(template)  # or every task would be refused, hours from now
    tasks = min(args.tasks, len({scan.participant for scan in scans}))
    command = ["bids", *_passed_on(args.words[1:])]
    for level, job in array.submit_study(command, tasks, arguments, response=response).items():
        size = f", an array of {tasks}" if level == "participant" else ""
        print(f"{level} level: Slurm job {job}{size}")
    return 0


def _may_estimate(args: argparse.Namespace, scans: "list[BidsScan]") -> bool:
    """Whether to run the response level. Some of a study's scans never replace its response."""
    from pydra_fodl0.bids.names import STUDY_RESPONSE
    from pydra_fodl0.io.store.versioned import load_document

    saved = args.out / STUDY_RESPONSE
    is_narrowed = args.participant_label or args.session_label or args.bids_filter_file
    if not (args.overwrite and is_narrowed and saved.exists()):
        return True
    others = set(load_document(saved, "response").get("scans", ())) - {s.name for s in scans}
    if others:
        print(f"{saved} is kept: it rests on other scans too.", file=sys.stderr)
    return not others


def _add_own(group: Any) -> None:
    group.add_argument(
        "--tasks",
        type=whole_number,
        default=_USUAL_TASKS,
        metavar="N",
        help=f"most tasks to share the participants between (default: {_USUAL_TASKS})",
    )
    group.add_argument(
        "--common-response",
        action="store_true",
        help="first run the response level, so that all scans are fitted with one response",
    )


def _check(args: argparse.Namespace) -> None:
    if args.worker == "slurm":
        raise InputError("The array's tasks are Slurm jobs already. Leave out --worker slurm.")
    if args.common_response and args.response:
        raise InputError("--common-response estimates what --response gives. Choose one of them.")


def _passed_on(words: list[str]) -> list[str]:
    """The words of the command that are for ``fodl0 bids``."""
    own = argparse.ArgumentParser(add_help=False)
    _add_own(own)
    return own.parse_known_args(words)[1]
