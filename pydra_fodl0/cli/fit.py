"""``fodl0 fit``: one scan."""

import argparse
from pathlib import Path
from typing import Any

from pydra_fodl0.cli.options import add_fit_options, execution_from, request_from

_FILES = {
    "--bval": "b-values (default: beside the scan)",
    "--bvec": "directions, in FSL's form (default: beside the scan)",
    "--grad": "the table in MRtrix's form, instead of those two",
    "--mask": "voxels to fit (default: an automatic brain mask)",
    "--csf-mask": "voxels of pure CSF (default: the ventricles are found)",
}


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="find the fibres in one scan",
        description="Find the fibres in one scan, and write peaks, an FOD, maps and a report.",
        usage="%(prog)s DWI OUT [options]",
    )
    parser.add_argument("dwi", type=Path, metavar="DWI", help="the scan, as .nii or .nii.gz")
    parser.add_argument("out", type=Path, metavar="OUT", help="folder for the result")
    files = parser.add_argument_group("files")
    for flag, text in _FILES.items():
        files.add_argument(flag, type=Path, metavar="F", help=text)
    add_fit_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    request = request_from(args, args.dwi)
    from pydra_fodl0.provenance import hash_ahead

    hash_ahead(args.dwi)  # while the slow imports keep one core busy
    from pydra_fodl0.engine.runner import run_fit

    run_fit(request, execution_from(args), args.began)
    return 0
