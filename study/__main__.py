"""``python -m study OUT``, from the top of the repository."""

import argparse
import shutil
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from pydra_fodl0.model.compute.threads import available_cores
from study.bounds import BOUNDS
from study.conditions import ALL_PEERS, PARTS, USUAL, Condition, select
from study.pages.anatomy import draw_anatomy
from study.pages.figures import draw_figures
from study.pages.tables import fill_page, make_tables, save_tables
from study.records import Folders
from study.results import Results
from study.run import run_conditions
from study.trials.rescans import SS3T

_ROOT = Path(__file__).resolve().parents[1]
_PAGES = ("README.md", "docs/accuracy.md", "docs/paper.md")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the study. The status is 1 if a bound is missed."""
    parser = _parser()
    args = parser.parse_args(argv)
    chosen = select(args.parts, args.peers)
    conditions = [c for c in chosen if any(text in c.name for text in args.match or [""])]
    _check(parser, args, conditions)
    folders = Folders(args.data.resolve(), (args.work_dir or args.out / "work").resolve())
    results = Results(run_conditions(conditions, folders, only=args.only, nprocs=args.nprocs))
    args.out.mkdir(parents=True, exist_ok=True)
    results.save(args.out / "study.tsv")
    save_tables(make_tables(results), args.out / "tables.md")
    missed = _print_bounds(results, args.parts)
    if args.docs:
        if len(results.distinct("condition")) < len({c.name for c in conditions}) or any(
            not set(c.peers) <= set(results.distinct("method", part=c.part, condition=c.name))
            for c in conditions
        ):
            parser.error("--docs needs every result, and some are not kept yet. Leave out --only.")
        update_docs(results, folders, _ROOT)
    return int(missed > 0)


def update_docs(results: Results, folders: Folders, root: Path) -> None:
    """Rewrite the tables and figures of the parts that were run. The others stay."""
    tables = make_tables(results)
    for page in _PAGES:
        fill_page(root / page, tables)
    draw_figures(results, root / "docs" / "figures")
    if "streamlines" in results.distinct("part"):
        draw_anatomy(results, folders, root / "docs" / "figures")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m study",
        description="Measure the default method against its peers, and repeat the paper's trials.",
    )
    add = parser.add_argument
    peers = [peer for peer in ALL_PEERS if peer != SS3T or find_spec("cs_dmri")]
    add("out", type=Path, metavar="OUT", help="folder for study.tsv and tables.md")
    add("--parts", nargs="+", choices=PARTS, default=USUAL, help="default: all but the last two")
    add("--match", nargs="+", metavar="TEXT", help="only conditions with one of these in the name")
    add("--peers", nargs="*", choices=peers, default=peers, help="default: all that are installed")
    add("--only", choices=("ours", "peers"), help="run one side, and show what the other has kept")
    add("--data", type=Path, default=_ROOT.parent / "shared" / "data", help="the stored scans")
    add("-w", "--work-dir", type=Path, help="keeps scans and results (default: OUT/work)")
    add("--nprocs", type=int, default=available_cores(), help="default: all cores")
    add("--docs", action="store_true", help="rewrite these parts' tables in the manual")
    return parser


def _check(
    parser: argparse.ArgumentParser, args: argparse.Namespace, conditions: Sequence[Condition]
) -> None:
    if not conditions:
        parser.error(f"no condition of these parts has {' or '.join(args.match)} in its name.")
    if args.docs and (args.match or select(args.parts, [*args.peers, SS3T]) != select(args.parts)):
        parser.error(
            "--docs needs every condition and peer of its parts, but for ss3t. "
            "Leave out --match and --peers."
        )
    if not args.data.is_dir():
        parser.error(f"{args.data} is missing. Pass the folder of the stored scans with --data.")
    if shutil.which("mrinfo") is None:
        parser.error("MRtrix is not on the PATH. The study needs it for its peers and references.")
    if args.nprocs < 1:
        parser.error(f"--nprocs must be at least 1, not {args.nprocs}.")
    if args.out.is_file():
        parser.error(f"{args.out} is a file. Name a folder for the results.")


def _print_bounds(results: Results, parts: Sequence[str]) -> int:
    """Returns how many were missed."""
    verdicts = []
    print()
    for bound in (bound for bound in BOUNDS if bound.part in parts):
        verdict, values = bound.judge(results)
        print(f"{verdict:12} {bound.part}, {bound.what}: {values} ({bound.allowed})")
        verdicts.append(verdict)
    print(f"\n{verdicts.count('met')} of {len(verdicts)} bounds are met.")
    return verdicts.count("MISSED")


if __name__ == "__main__":
    sys.exit(main())
