"""``fodl0 connectome`` and ``fodl0 fixels``: finished fits through MRtrix."""

import argparse
from pathlib import Path
from typing import Any

from pydra_fodl0.cli.options import whole_number


def add_parser(subparsers: Any) -> None:
    _add_connectome(subparsers)
    _add_fixels(subparsers)


def _add_connectome(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "connectome",
        help="track a finished fit, and count the connections between regions",
        description="Make a connectome with MRtrix's ACT and SIFT2, for each fit that is given.",
        usage="%(prog)s FIT OUT [options]",
    )
    add = parser.add_argument
    add("source", type=_path, metavar="FIT", help="the output of fodl0 fit or bids, or a scan")
    add("out", type=_path, metavar="OUT", help="folder for the result")
    text = "regions, aligned with the scan (default: those that fodl0 tracts --labels carried)"
    add("--labels", type=_path, metavar="F", help=text)
    text = "MRtrix's five-tissue image, aligned with the scan (default: from the fit)"
    add("--5tt", dest="tissues", type=_path, metavar="F", help=text)
    add(
        "--count",
        type=whole_number,
        default=1_000_000,
        metavar="N",
        help="streamlines (%(default)s)",
    )
    add("--mask", type=_path, metavar="F", help="to fit a scan with (default: automatic)")
    add("--response", type=_path, metavar="F", help="to fit a scan with (default: its own)")
    _add_running(parser)
    parser.set_defaults(run=_run_connectome)


def _add_fixels(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fixels",
        help="compare the fibre density of two groups, fixel by fixel",
        description="Compare the fibre density of two groups with MRtrix's fixel-based analysis.",
        usage="%(prog)s STUDY OUT [options]",
    )
    add = parser.add_argument
    text = "the output of fodl0 bids, or a table with the columns name, group, and fit or dwi"
    add("source", type=_path, metavar="STUDY", help=text)
    add("out", type=_path, metavar="OUT", help="folder for the result")
    text = "participants.tsv (default: that of the data set which was fitted)"
    add("--participants", type=_path, metavar="F", help=text)
    add("--group-column", default="group", metavar="NAME", help="the groups' column (%(default)s)")
    add("--groups", nargs=2, metavar="NAME", help="the two to compare (default: as they come)")
    for flag, text in (
        ("--covariates", "columns to allow for, such as age"),
        ("--select", "entities that choose one of a participant's scans, such as ses-1"),
        ("--exclude", "participants to leave out"),
        ("--include", "participants to keep in spite of a serious finding"),
    ):
        add(flag, nargs="+", default=[], metavar="NAME", help=text)
    add("--response", type=_path, metavar="F", help="to fit scans with (default: their mean)")
    add("--template", type=_path, metavar="F", help="an FOD template (default: built from these)")
    add("--template-options", default="", metavar="TEXT", help="for population_template")
    add("--register-options", default="", metavar="TEXT", help="for mrregister")
    text = "streamlines on the template (%(default)s)"
    add("--count", type=whole_number, default=2_000_000, metavar="N", help=text)
    add(
        "--shuffles",
        type=whole_number,
        default=5000,
        metavar="N",
        help="permutations (%(default)s)",
    )
    _add_running(parser)
    parser.set_defaults(run=_run_fixels)


def _add_running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--overwrite", action="store_true", help="replace an earlier result")
    add("--nprocs", type=whole_number, metavar="N", help="cores to use (default: all)")
    text = "keep the steps here (default: in OUT, until the last has succeeded)"
    add("-w", "--work-dir", type=_path, metavar="DIR", help=text)


def _path(text: str) -> Path:
    return Path(text).absolute()


def _run_connectome(args: argparse.Namespace) -> int:
    from pydra_fodl0.pipelines.connectome import run

    return run(args)


def _run_fixels(args: argparse.Namespace) -> int:
    from pydra_fodl0.pipelines.fixels import run

    return run(args)
