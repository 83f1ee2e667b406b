"""``fodl0 export``: other tools' formats, from a finished fit."""

import argparse
import sys
from pathlib import Path
from typing import Any

from pydra_fodl0.errors import InputError
from pydra_fodl0.settings import EXPORTS


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "export",
        help="write a finished fit in other tools' formats",
        description="Add a folder for each tool to a finished fit. The scan is not needed.",
        usage="%(prog)s OUT TOOL... [options]",
    )
    parser.add_argument(
        "out", type=Path, metavar="OUT", help="the output of fodl0 fit, or of fodl0 bids"
    )
    parser.add_argument(
        "tools", nargs="+", choices=EXPORTS, metavar="TOOL", help=f"any of {', '.join(EXPORTS)}"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace files that are no part of the fit"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Each fit of a study succeeds or fails by itself."""
    from pydra_fodl0.engine.results.added_exports import add_exports, find_records

    records, failed = find_records(args.out), 0
    for record in records:
        try:
            folders, caveats = add_exports(record, args.tools, overwrite=args.overwrite)
        except InputError as error:
            if len(records) == 1:
                raise
            print(f"error: {error}", file=sys.stderr)
            failed += 1
            continue
        for caveat in caveats:
            print(f"warning: {caveat}", file=sys.stderr)
        print(f"wrote {', '.join(map(str, folders))}", file=sys.stderr)
    if failed:
        raise InputError(f"{failed} of the {len(records)} fits in {args.out} were not exported.")
    return 0
