"""``fodl0 tracts``: named tracts on a finished fit, and the same as options of a study."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydra_fodl0.errors import InputError
from pydra_fodl0.tracts.names import HELP, Sources

if TYPE_CHECKING:
    from pydra_fodl0.bids.group.rows import Row
    from pydra_fodl0.bids.names import BidsScan
    from pydra_fodl0.tracts.outputs import Reference


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "tracts",
        help="measure named tracts on a finished fit",
        description="Carry an atlas's bundles onto a finished fit, and write each one's fibre "
        "density, FA and MD to tracts.tsv. The scan is not needed.",
        usage="%(prog)s OUT (--atlas DIR [--template IMAGE] | --bundles DIR) [options]",
    )
    parser.add_argument(
        "out", type=Path, metavar="OUT", help="the output of fodl0 fit, or of fodl0 bids"
    )
    _add_sources(parser, list(HELP))
    parser.add_argument(
        "--overwrite", action="store_true", help="replace tracts that were made otherwise"
    )
    parser.add_argument("--nprocs", type=int, metavar="N", help="threads (default: all cores)")
    parser.set_defaults(run=run)


def _add_sources(group: Any, names: Sequence[str]) -> None:
    for name in names:
        kind = {"type": Path, "metavar": "DIR" if name in ("atlas", "bundles") else "IMAGE"}
        options = {"action": "store_true"} if name == "keep_misregistered" else kind
        group.add_argument(f"--{name.replace('_', '-')}", help=HELP[name], **options)


def run(args: argparse.Namespace) -> int:
    sources = Sources(**{name: getattr(args, name) for name in HELP})
    if args.nprocs is not None and args.nprocs < 1:
        raise InputError(f"--nprocs must be a whole number above 0, not {args.nprocs}.")
    from pydra_fodl0.engine.results.added_exports import find_records
    from pydra_fodl0.tracts.outputs import Reference

    fits = find_records(args.out)
    if sources.bundles and len(fits) > 1:
        raise InputError(
            f"{args.out} holds {len(fits)} fits, but --bundles are one scan's. Give that scan's "
            f"record in its place, such as {fits[0]}."
        )
    return _measure(args, fits, Reference.read(sources))


def _measure(args: argparse.Namespace, fits: Sequence[Path], reference: "Reference") -> int:
    from pydra_fodl0.engine.results.added_tracts import add_to_each
    from pydra_fodl0.model.compute.threads import available_cores

    threads = args.nprocs or available_cores()
    return add_to_each(fits, reference, overwrite=args.overwrite, threads=threads)


def add_study_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of ``fodl0 bids`` and ``fodl0 array``."""
    group = parser.add_argument_group("named tracts")
    _add_sources(group, [name for name in HELP if name != "bundles"])
    lists: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    text = "for z-scores: COLUMN=VALUE of participants.tsv, or the controls' labels"
    group.add_argument("--controls", metavar="WHO", help=text, **lists)
    text = "columns of participants.tsv that the z-scores allow for"
    group.add_argument("--covariates", metavar="COLUMN", help=text, **lists)


def check_study(args: argparse.Namespace) -> "Reference | None":
    """Refuse, before anything is fitted, what would fail afterwards. Gives the atlas, if any."""
    if args.covariates and not args.controls:
        raise InputError("--covariates adjust the z-scores, which need --controls.")
    if args.controls:
        from pydra_fodl0.bids.tracts.people import read_people

        read_people(args.source, args.controls, args.covariates)
    if not (args.atlas or args.template or args.labels):
        return None
    from pydra_fodl0.tracts.outputs import Reference

    sources = Sources(args.atlas, None, args.template, args.labels, args.keep_misregistered)
    return Reference.read(sources)


def measure_study(
    args: argparse.Namespace, scans: "Sequence[BidsScan]", reference: "Reference | None"
) -> int:
    """After the participant level: add tracts to each scan that has a fit, new or old."""
    from pydra_fodl0.bids.saved import load_failure
    from pydra_fodl0.io.names import RECORD

    sound = (scan for scan in scans if reference and not load_failure(args.out, scan.name))
    fits = [args.out / scan.folder / scan.output_name(RECORD) for scan in sound]
    return _measure(args, [fit for fit in fits if fit.exists()], reference) if reference else 0


def summarise_study(args: argparse.Namespace, rows: "Sequence[Row]") -> None:
    """After the group level: the table of the scans' tracts, if they have any."""
    from pydra_fodl0.bids.tracts.level import summarise_tracts

    if not args.dry_run:
        folders, choices = (args.source, args.out), (args.controls, args.covariates)
        summarise_tracts(rows, *folders, *choices, overwrite=args.overwrite)
