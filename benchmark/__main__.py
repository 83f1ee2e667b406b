"""Run ``python -m benchmark`` from the repository, on an otherwise idle machine."""

import argparse
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmark import command, scale, solver
from benchmark.bench import ROOT, Bench, Row
from study.pages.tables import fill_page, markdown

_DATA = ROOT.parent / "shared" / "data"
PARTS: dict[str, Callable[[Bench], Iterable[Row]]] = {
    "brain": command.long_scan,
    "study": command.bids_study,
    "short": command.short_scan,
    "ss3t": command.against_ss3t,
    "shells": command.against_msmt,
    "report": command.report,
    "memory": scale.memory,
    "solver": solver.against_spams_and_csd,
    "start": command.start,
    "tenfold": scale.tenfold,
}
_USUAL = [part for part in list(PARTS)[:7] if part != "ss3t" or find_spec("cs_dmri")]
_SIMULATED = {"shells", "memory", "solver", "tenfold"}


def main() -> None:
    """Print a Markdown table, a row at a time."""
    parser = argparse.ArgumentParser(prog="python -m benchmark", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=_USUAL, help=f"default: {' '.join(_USUAL)}")
    add("--against", type=Path, metavar="CHECKOUT", help="time another release too, in turn")
    add("--brain", type=Path, default=_DATA / "brain_64dir/dwi.nii.gz", help="the long scan")
    add("--short-brain", type=Path, default=_DATA / "brain_sagittal/dwi.nii.gz")
    add("--side", type=int, default=64, help="of the phantom, in voxels")
    add("--repeats", type=int, default=3, help="of our runs; the median counts")
    add("--docs", action="store_true", help="put the figures in docs/speed.md and the README")
    args = parser.parse_args()
    brains = args.brain.resolve(), args.short_brain.resolve()
    for brain in brains if set(args.parts) - _SIMULATED else ():
        if not brain.is_file():
            parser.error(f"{brain} does not exist. Name another scan, or choose other --parts.")
    if args.against and not (args.against / "pydra_fodl0" / "__main__.py").is_file():
        parser.error(f"{args.against} holds no pydra_fodl0. Name the top of a checkout.")
    if args.docs and not (set(_USUAL) <= set(args.parts) or args.parts == ["solver"]):
        parser.error("--docs needs all of the default parts, or only solver.")
    print("| Measure | Timings | Result | Target |\n|---|---|---|---|")
    rows: dict[str, list[Row]] = {}
    with TemporaryDirectory(prefix="fodl0-benchmark-") as folder:
        other = args.against and args.against.resolve()
        bench = Bench(Path(folder), *brains, args.side, args.repeats, other)
        for part in args.parts:
            for row in PARTS[part](bench):
                print(row, flush=True)
                rows.setdefault("solver" if part == "solver" else "speed", []).append(row)
        if args.docs:
            _update_docs(rows, bench)


def _update_docs(rows: dict[str, list[Row]], bench: Bench) -> None:
    headings = "Measure", "Timings", "Result"
    blocks = {name: markdown(headings, (row.cells for row in own)) for name, own in rows.items()}
    if "speed" in rows:
        scan = bench.long_brain
        blocks["timing"] = (
            f"On two cores, a whole brain with 64 directions takes {bench.time_fit(scan)[0]:.1f} "
            f"s, against {sum(bench.time_chain(scan)):.0f} s for MRtrix's\n"
            "response, CSD and peaks ([Speed](docs/speed.md))."
        )
    for page in "docs/speed.md", "README.md":
        fill_page(ROOT / page, blocks)


if __name__ == "__main__":
    main()
