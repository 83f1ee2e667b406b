"""``fodl0 bids``: every scan of a study."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydra_fodl0._version import __version__
from pydra_fodl0.cli import tracts
from pydra_fodl0.cli.options import add_fit_options, execution_from, request_from
from pydra_fodl0.errors import InputError

if TYPE_CHECKING:
    from pydra_fodl0.bids.dataset import Selection
    from pydra_fodl0.bids.names import BidsScan

# Other BIDS apps take these, and ask nothing by them that this one does not do anyway.
_NEEDLESS = ("skip-bids-validation", "skip-bids-validator", "notrack", "clean-workdir")
# And these, which are accepted with a warning: flags, argparse's nargs for them, and the reason.
_UNHEEDED: tuple[tuple[tuple[str, ...], Any, str], ...] = (
    (("mem", "mem-mb", "mem-gb"), 1, "--low-mem and --chunk-size lessen the memory used"),
    (("omp-nthreads",), 1, "--nprocs sets the number of threads"),
    (("bids-database-dir",), 1, "no index of the data set is kept"),
    (("stop-on-first-crash",), 0, "one bad scan stops no other"),
    (("output-resolution",), 1, "every output is on its scan's own grid"),
    (("output-spaces",), "+", "every output is in its scan's own space"),
    (("fs-license-file", "fs-subjects-dir"), 1, "FreeSurfer is not used"),
    (("random-seed",), 1, "the same input always gives the same result"),
    (("use-plugin", "nipype-plugin-file"), 1, "--worker chooses where the fits run"),
    (("resource-monitor", "write-graph"), 0, "each fit.json has the stages and their times"),
)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "bids",
        help="fit a BIDS data set, or compare its fits",
        description="Estimate one response for a QSIPrep or plain BIDS data set (response, which "
        "is optional), fit each diffusion scan (participant), then check and compare the fits "
        "(group).",
        usage="%(prog)s BIDS_DIR OUT_DIR {response,participant,group} [options]",
    )
    add_folders(parser)
    parser.add_argument(
        "level", choices=("response", "participant", "group"), help="the level of analysis"
    )
    parser.add_argument("--version", action="version", version=f"fodl0 {__version__}")
    add_options(parser).add_argument(
        "--share",
        type=_share,
        metavar="I/N",
        help="of the chosen participants, fit the I-th and every N-th after it, as one of N jobs",
    )
    parser.add_argument("--after-array", action="store_true", help=argparse.SUPPRESS)
    parser.set_defaults(run=run)


def add_folders(parser: argparse.ArgumentParser) -> None:
    """Add the two paths."""
    parser.add_argument("source", type=Path, metavar="BIDS_DIR", help="the data set to read")
    parser.add_argument("out", type=Path, metavar="OUT_DIR", help="the derivatives to write")


def add_options(parser: argparse.ArgumentParser) -> Any:
    """Add the options of every level. Returns the group of those that choose scans."""
    _add_choice(choice := parser.add_argument_group("choice of scans"))
    add_fit_options(parser).add_argument(
        *_spellings(("low-mem",)), action="store_true", help="fit only one scan at a time"
    )
    tracts.add_study_options(parser)
    _add_borrowed(parser)
    return choice


def run(args: argparse.Namespace) -> int:
    template = request_from(args, args.source)
    if args.share and args.level != "participant":
        raise InputError(f"The {args.level} level needs every scan, so it takes no --share.")
    scans, selection = choose_scans(args)
    reference = tracts.check_study(args)
    if args.level == "group":
        return _run_group(args, scans, selection)
    from pydra_fodl0.bids.response import run_response, with_study_response

    if args.level == "response":
        return run_response(scans, template, execution_from(args), dry=args.dry_run)
    from pydra_fodl0.bids.participant import list_participants, run_participants

    if args.share:
        number, shares = args.share
        mine = set(sorted({scan.participant for scan in scans})[number - 1 :: shares])
        if not (scans := [scan for scan in scans if scan.participant in mine]):
            print(f"share {number} of {shares} has no participant", file=sys.stderr)
            return 0
    template = with_study_response(template)
    if args.dry_run:
        return list_participants(scans, template)
    fitted = run_participants(scans, template, execution_from(args))
    measured = tracts.measure_study(args, scans, reference)
    return fitted or measured or _strict_status(args, scans)


def _run_group(args: argparse.Namespace, scans: "list[BidsScan]", selection: "Selection") -> int:
    """After an array on some of a study's scans, its summary goes on covering all of them."""
    from pydra_fodl0.bids.dataset import Selection, find_scans
    from pydra_fodl0.bids.group import level

    def is_taken() -> bool:
        return args.after_array and level.summarises_other_scans(args.out, selection)

    chosen = scans
    if selection != Selection() and is_taken():
        args.overwrite, selection = False, Selection()
        chosen = find_scans(args.source.absolute(), selection)
    if not args.overwrite and is_taken():
        print(f"The summary in {args.out} is of other scans, and was kept.", file=sys.stderr)
    else:
        options = {"overwrite": args.overwrite, "dry": args.dry_run}
        tracts.summarise_study(args, level.run_group(chosen, args.out, selection, **options))
    return _strict_status(args, scans)


def _strict_status(args: argparse.Namespace, scans: "list[BidsScan]") -> int:
    if not args.strict:
        return 0
    from pydra_fodl0.bids.participant import judge_strictly

    return judge_strictly(scans, args.out)


def choose_scans(args: argparse.Namespace) -> "tuple[list[BidsScan], Selection]":
    """The scans that the options ask for, once the folders have been checked."""
    from pydra_fodl0.bids.dataset import Selection, find_scans, read_filters
    from pydra_fodl0.bids.derivatives import check_folders
    from pydra_fodl0.engine.progress.display import say

    check_folders(args.source, args.out, args.work_dir)
    for names, _, reason in _UNHEEDED:
        for name in (name for name in names if getattr(args, name) is not None):
            say("warning", f"--{name} has no effect here: {reason}.")
    filters = read_filters(args.bids_filter_file) if args.bids_filter_file else {}
    if args.bids_filter_file and not filters:
        say("warning", f'{args.bids_filter_file} asks nothing under "dwi", so every scan passes.')
    selection = Selection(args.participant_label, args.session_label, filters)
    scans = find_scans(args.source.absolute(), selection)
    for participant in sorted(set(selection.participants) - {scan.participant for scan in scans}):
        say("warning", f"{participant} has no matching diffusion scan.")
    return scans, selection


def _share(text: str) -> tuple[int, int]:
    number, _, shares = text.partition("/")
    if not (number.isdecimal() and shares.isdecimal() and 1 <= int(number) <= int(shares)):
        raise argparse.ArgumentTypeError(f"must be one of 1/N to N/N, such as 3/50, not {text!r}")
    return int(number), int(shares)


def _add_choice(group: Any) -> None:
    for prefix, names in (
        ("sub-", ("participant-label",)),
        ("ses-", ("session-label", "session-id")),
    ):
        group.add_argument(
            *_spellings(names),
            nargs="+",
            action="extend",
            default=[],
            metavar="LABEL",
            help=f"with or without {prefix} (default: all)",
        )
    group.add_argument(
        *_spellings(("bids-filter-file",)),
        type=Path,
        metavar="F",
        help='PyBIDS entities as JSON, such as {"dwi": {"acquisition": "hardi"}}',
    )
    group.add_argument(
        "--dry-run", action="store_true", help="check and list the scans, and write nothing"
    )


def _add_borrowed(parser: argparse.ArgumentParser) -> None:
    """Accept the flags that scripts for fMRIPrep, QSIPrep and QSIRecon commonly pass."""
    hidden: dict[str, Any] = {"help": argparse.SUPPRESS, "default": None}
    for own, names in (("nprocs", ("n-cpus", "nthreads")), ("work_dir", ("work_dir",))):
        kind = next(action.type for action in parser._actions if action.dest == own)
        parser.add_argument(*_spellings(names), dest=own, type=kind or str, **hidden)
    parser.add_argument(*_spellings(_NEEDLESS), "-v", "--verbose", action="count", **hidden)
    for name, nargs in ((name, nargs) for names, nargs, _ in _UNHEEDED for name in names):
        takes = {"nargs": nargs} if nargs else {"action": "store_true"}
        parser.add_argument(*_spellings((name,)), dest=name, **takes, **hidden)


def _spellings(names: tuple[str, ...]) -> list[str]:
    """Each flag with hyphens, and with underscores."""
    return list(dict.fromkeys(f"--{n}" for name in names for n in (name, name.replace("-", "_"))))
