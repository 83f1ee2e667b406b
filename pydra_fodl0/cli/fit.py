"""``fodl0 fit``: one scan."""

import argparse
import os
from pathlib import Path
from typing import Any

from pydra_fodl0.cli.options import add_fit_options, add_group, execution_from, request_from
from pydra_fodl0.findings import findings_of
from pydra_fodl0.settings import FILES


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="find the fibres in one scan",
        description="Find the fibres in one scan, and write peaks, an FOD, maps and a report.",
        usage="%(prog)s DWI OUT [options]",
    )
    parser.add_argument("dwi", type=Path, metavar="DWI", help=FILES["dwi"].help)
    parser.add_argument("out", type=Path, metavar="OUT", help="folder for the result")
    add_group(parser, "files")
    add_fit_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    if os.path.isdir(args.dwi):  # noqa: PTH112  (`Path.is_dir` raises on a forbidden parent)
        from pydra_fodl0.io.read.table.folders import find_scan

        args.dwi = find_scan(args.dwi)
    request = request_from(args, args.dwi)
    from pydra_fodl0.io.read.source import unpack_ahead
    from pydra_fodl0.provenance import hash_ahead

    hash_ahead(args.dwi)  # while the slow imports keep one core busy
    if args.worker == "debug" and not args.work_dir and args.nprocs != 1:
        unpack_ahead(args.dwi)  # this process is sure to read it
    from pydra_fodl0.engine.runner import run_fit, strict_status

    record = run_fit(request, execution_from(args), args.began)
    return strict_status(findings_of(record)) if args.strict else 0
