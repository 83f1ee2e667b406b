"""The study's tables in Markdown, for the README, docs/accuracy.md and docs/paper.md."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from pydra_fodl0.io.atomic import write_text
from study import conditions
from study.brain import trials as brain
from study.conditions import CSF, GREY, ONE, THREE, TWO, protocol
from study.pages import labels
from study.pages.claims import Claim, claims
from study.records import ALL, OURS
from study.results import NotRunError, Results
from study.trials import injuries
from study.trials.maps import LIMITS

Columns = dict[str, tuple[str, ...]]
"""For each heading, a group and the scores that share the cell."""

_BLOCK = re.compile(r"(<!-- study: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_FORMATS = dict.fromkeys(
    ("total", "n_plus", "n_minus", "ratio", "fod", "fixel_r", "total_r"), ".2f"
)
_FORMATS |= {"correlation": ".3f"}
_RESCANS: Columns = {
    "Correlation": (ALL, "correlation"),
    "First fibre's error (°)": (ALL, "angle"),
    "Further fibres found / false (%)": (ALL, "further", "false"),
    "Fixel density repeats": (ALL, "fixel_r"),
    "Total density repeats": (ALL, "total_r"),
}
_LOBES: Columns = {
    "Correlation": (ALL, "correlation"),
    "Small lobes (%)": (ALL, "small"),
    "Narrow crossings (%)": (ALL, "narrow"),
    "False lobes": (ALL, "false"),
    "Largest lobe's error (°)": (ALL, "angle"),
}


def fill_page(page: Path, tables: dict[str, str]) -> None:
    """Put each table between its ``<!-- study: name -->`` and ``<!-- end -->``."""

    def filled(match: re.Match) -> str:
        return f"{match[1]}\n{tables[match[2]]}\n\n{match[3]}" if match[2] in tables else match[0]

    write_text(page, _BLOCK.sub(filled, page.read_text(encoding="utf-8")))


def save_tables(tables: dict[str, str], path: Path) -> None:
    """Write every table under its name."""
    write_text(path, "\n".join(f"## {name}\n\n{table}\n" for name, table in tables.items()))


def make_tables(results: Results) -> dict[str, str]:
    """By name, the tables whose parts were run."""
    tables = {}
    for name, make in TABLES.items():
        with suppress(NotRunError):
            tables[name] = make(results)
    return tables


def markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))


def _names(results: Results, part: str) -> list[str]:
    if names := results.distinct("condition", part=part):
        return names
    raise NotRunError(part)


def _cell(results: Results, part: str, name: str, method: str, group: str, *scores: str) -> str:
    values = {score: results.value(part, name, method, score, group) for score in scores}
    shown = [format(v, _FORMATS.get(s, ".1f")) for s, v in values.items() if not math.isnan(v)]
    return " / ".join(shown) or "-"


def _across(part: str, group: str, *scores: str) -> Callable[[Results], str]:
    """A row for each condition and a column for each method."""

    def make(results: Results) -> str:
        cell, methods = partial(_cell, results, part), results.distinct("method", part=part)
        rows = (
            [labels.condition(name), *(cell(name, method, group, *scores) for method in methods)]
            for name in _names(results, part)
        )
        return markdown(["Data", *map(labels.method, methods)], rows)

    return make


def _down(part: str, columns: Columns) -> Callable[[Results], str]:
    """A row for each method in each condition."""

    def make(results: Results) -> str:
        rows = [
            [
                "" if index else labels.condition(name),
                labels.method(method),
                *(_cell(results, part, name, method, *column) for column in columns.values()),
            ]
            for name in _names(results, part)
            for index, method in enumerate(results.distinct("method", part=part, condition=name))
        ]
        headings = ["Data", "Method", *columns]
        first = int(len(_names(results, part)) == 1)
        alone = results.distinct("method", part=part) == [OURS]
        kept = [i for i in range(first, len(headings)) if not (alone and i == 1)]
        return markdown([headings[i] for i in kept], ([row[i] for i in kept] for row in rows))

    return make


def _lesions(results: Results) -> str:
    cases = [(name, method) for name in _names(results, "lesions") for method in (OURS, "msmt")]

    def cells(*column: str) -> list[str]:
        return [_cell(results, "lesions", *case, *column) for case in cases]

    rows = [[place, f"{right:.2f}", *cells(place, "ratio")] for place, right in brain.RIGHT.items()]
    rows.append([f"{brain.SMALL}: the FOD's integral", "0.50", *cells(brain.SMALL, "fod")])
    rows.append(["a healthy voxel's scatter (%)", "0", *cells(brain.ELSEWHERE, "scatter")])
    return markdown(["Place", "Right", *(f"{n}: {labels.method(m)}" for n, m in cases)], rows)


def _by_group(part: str, title: str, groups: Sequence[str], columns: dict[str, str]) -> Callable:
    """A row for each group of the part's one condition."""

    def make(results: Results) -> str:
        cell = partial(_cell, results, part, _names(results, part)[0], OURS)
        rows = ([group, *(cell(group, score) for score in columns.values())] for group in groups)
        return markdown([title, *columns], rows)

    return make


def _best_peer(
    results: Results, part: str, name: str, group: str, score: str, right: float = 1e6
) -> tuple[str, str]:
    """Our cell, and that of the peer nearest to the `right` value, with its name."""
    results.row(part, name, OURS, group)
    peers = [m for m in results.distinct("method", part=part, condition=name) if m != OURS]
    if not peers:
        return _cell(results, part, name, OURS, group, score), "-"
    best = min(peers, key=lambda peer: abs(results.value(part, name, peer, score, group) - right))
    ours, theirs = (_cell(results, part, name, method, group, score) for method in (OURS, best))
    return ours, f"{theirs} ({labels.method(best).removesuffix(', best')})"


def _voxels(results: Results) -> str:
    """The conditions with peers. Each peer is at its best setting, which its usual one is among."""
    rows = (
        [name, *_best_peer(results, "voxels", name, ALL, "success")]
        for name in _names(results, "voxels")
        if results.distinct("method", part="voxels", condition=name)[1:]
    )
    return markdown(["Data", labels.method(OURS), "Best peer"], rows)


def _headline(results: Results) -> str:
    short, clinical = protocol(15, 2000, None), protocol(30, 1000, None)
    cases = {
        "Density in a 10 mm lesion that has lost half its fibres (right: 0.50). Simulated brain, "
        "30 directions at b=1000": ("lesions", clinical, "10 mm, half glia", "ratio", 0.5),
        "The same with 20 directions at b=2000":
            ("lesions", protocol(20, 2000, None), "10 mm, half glia", "ratio", 0.5),
        "Density of a tract thinned to 0.70, where it crosses another. Simulated, b=1000":
            ("lesions", clinical, brain.THINNED, "ratio", 0.7),
        "Density of the healthy tract that it crosses (right: 1.00)":
            ("lesions", clinical, brain.ACROSS, "ratio", 1),
        "Correlation of a scan's FODs with those of three rescans. Whole brain, 20 directions":
            ("rescans", "20dir", ALL, "correlation"),
        "The same with 12 directions": ("rescans", "12dir", ALL, "correlation"),
        "Correlation of fixel densities between two rescans. Whole brain, 20 directions":
            ("rescans", "20dir", ALL, "fixel_r"),
        "Valid streamlines, %. 27 simulated bundles, 15 directions at b=2000":
            ("bundles", short, "iFOD2", "valid"),
        "Seeds that give a valid streamline, %. The FiberCup phantom":
            ("fibercup", "FiberCup 2", "iFOD2", "valid_seeds"),
    }  # fmt: skip
    rows = [[what, *_best_peer(results, *case)] for what, case in cases.items()]
    return markdown(["Measure and data", labels.method(OURS), "Best peer"], rows)


def _ablation(results: Results) -> str:
    _names(results, "ablation")
    columns = {
        "Half glia / thinned tract / scatter": [
            ("lesions", "10 mm, half glia", "ratio"),
            ("lesions", brain.THINNED, "ratio"),
            ("lesions", brain.ELSEWHERE, "scatter"),
        ],
        "Simulated brain: correlation / small / false": [
            ("lobes", ALL, "correlation", "small", "false")
        ],
        "Rescans: correlation / further / false / fixels": [
            ("20dir", ALL, "correlation", "further", "false", "fixel_r")
        ],
        "SNR 10: success / empty": [("curved", ALL, "success", "empty")],
        "Narrow cones": [("lobes", brain.THIRDS[0], "coverage")],
        "Subjects needed": [("subjects", "damaged", "subjects")],
        "Halves": [("halves", ALL, "same")],
        "Dispersion": [("dispersion", ALL, "error")],
    }
    cell = partial(_cell, results, "ablation")
    rows = (
        [labels.method(method)]
        + [" / ".join(cell(n, method, *rest) for n, *rest in parts) for parts in columns.values()]
        for method in results.distinct("method", part="ablation")
    )
    return markdown(["Model", *columns], rows)


def _paper(columns: dict[str, tuple[str, ...]]) -> Callable[[Results], str]:
    """A row for each method. A column has a condition before its group and scores."""

    def make(results: Results) -> str:
        _names(results, "paper")
        first = next(iter(columns.values()))[0]
        rows = (
            [labels.method(m), *(_cell(results, "paper", n, m, *c) for n, *c in columns.values())]
            for m in results.distinct("method", part="paper", condition=first)
        )
        return markdown(["Method", *columns], rows)

    return make


def _claims(results: Results) -> str:
    if len(_names(results, "paper")) < len(conditions.select(["paper"])):
        raise NotRunError("paper")
    return markdown(["Claim", "Verdict", "Test", "Measured", "Cases"], map(_claim, claims(results)))


def _claim(claim: Claim) -> list[str]:
    ends = dict.fromkeys(f"{float(f'{end(claim.values):.3g}'):g}" for end in (min, max))
    bounds = {"over": claim.above, "under": claim.below}
    test = " and ".join(f"{word} {round(b, 2):g}" for word, b in bounds.items() if math.isfinite(b))
    cases = f"{claim.held} of {len(claim.values)}"
    verdict = f"**{claim.verdict}**"
    return [claim.statement, verdict, f"{claim.quantity}: {test}", " to ".join(ends), cases]


def _paper_tables() -> Iterator[tuple[str, Callable[[Results], str]]]:
    count, unrelated = ("pd", "angular_error"), conditions.UNRELATED
    scores = ("pd", "n_plus", "n_minus", "angular_error", "success", "total")
    yield "claims", _claims
    yield "standard", _paper({labels.SCORES[s]: (protocol(), ALL, s) for s in scores})
    fibres = {group: (unrelated, group, *count) for group in (ONE, TWO, THREE)}
    yield "losses", _paper(fibres | {group: (unrelated, group, "empty") for group in (GREY, CSF)})
    subsets = {
        f"{labels.condition(name)}, {group}": (name, group, *count, "total")
        for name in conditions.SUBSAMPLED
        for group in ("30 directions", "20 directions")
    }
    yield "subsampling", _paper(subsets)


TABLES: dict[str, Callable[[Results], str]] = {
    "headline": _headline,
    "lesions": _lesions,
    "injuries": _down("injuries", {
        "In the spots (0.50)": (injuries.SPOTS, "ratio"),
        "Beside an infarct (1.00)": (injuries.INFARCT, "ratio"),
        "Beside oedema (1.00)": (injuries.OEDEMA, "ratio"),
    }),
    "subjects": _down("subjects", {
        "Damaged (0.70)": ("damaged", "ratio"),
        "Intact (1.00)": ("intact", "ratio"),
        "Crossing the damage (1.00)": ("crossing", "ratio"),
        "Subjects needed": ("damaged", "subjects"),
    }),
    "rescans": _down("rescans", _RESCANS),
    "halves": _across("halves", ALL, "same", "angle", "crossings"),
    "lobes": _down("lobes", _LOBES),
    "cones": _by_group("lobes", "Cones", brain.THIRDS, {
        "Median cone (°)": "cone", "Median error (°)": "angle", "Within the cone (%)": "coverage"
    }),
    "voxels": _voxels,
    "iFOD2": _across("bundles", "iFOD2", "valid", "overlap"),
    "SD_STREAM": _across("bundles", "SD_STREAM", "valid", "overlap"),
    "fibercup": _across("fibercup", "iFOD2", "valid_seeds"),
    "streamlines": _down("streamlines", {
        "Seeds that give 10 mm": (ALL, "kept"),
        "An end in white matter": (ALL, "ends_in_white"),
        "Enter a ventricle": (ALL, "in_ventricle"),
        "Mean length (mm)": (ALL, "length"),
    }),
    "tissues": _down("tissues", {"Grey share (%)": (ALL, "grey"), "Holes (%)": (ALL, "holes")}),
    "act": _by_group("act", "`tckgen` is given", LIMITS, {"Valid": "valid", "Overlap": "overlap"}),
    "dispersion": _down("dispersion", {
        "Bias (°)": (ALL, "bias"), "Error (°)": (ALL, "error"), "Correlation": (ALL, "correlation")
    }),
    "ablation": _ablation,
    **dict(_paper_tables()),
}  # fmt: skip
