"""The tables of docs/accuracy.md and docs/paper.md, in Markdown."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from pydra_fodl0.io.atomic import write_text
from workflows.study import labels
from workflows.study.claims import claims
from workflows.study.conditions import CSF, GREY, ONE, PARTS, THREE, TWO, protocol
from workflows.study.peers import PEERS
from workflows.study.real import COHERENT, VENTRICLES, WHITE
from workflows.study.results import Results
from workflows.study.targets import targets

Column = tuple[str, str, str, Sequence[str]]
"""A heading, a condition, a group, and the scores that share the cell."""

_BLOCK = re.compile(r"(<!-- study: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_FORMATS = dict.fromkeys(("total", "sigma_ratio", "n_plus", "n_minus"), ".2f")
_MAIN = ("success", "angular_error", "empty")
_COUNT = ("pd", "angular_error")
_MARGINS = {"success": 2.0, "empty": 2.0, "same_count": 2.0, "angular_error": -0.3}
_PART_TITLES = {"paper": "two fibres", "isbi": "ISBI 2012", "tissues": "curved"}


def fill_page(page: Path, tables: dict[str, str]) -> None:
    """Replace what stands between each ``<!-- study: name -->`` and its ``<!-- end -->``."""
    text = page.read_text(encoding="utf-8")
    write_text(
        page, _BLOCK.sub(lambda match: f"{match[1]}\n{tables[match[2]]}\n\n{match[3]}", text)
    )


def make_tables(results: Results) -> dict[str, str]:
    """Every table by name. Those of parts that were not run have no rows."""

    def by_condition(part: str, *scores: str) -> list[Column]:
        return [(name, name, "all", scores) for name in results.distinct("condition", part=part)]

    def by_group(groups: Iterable[str], *scores: str) -> list[Column]:
        return [(group, protocol(), group, scores) for group in groups]

    fibres = by_group((ONE, TWO, THREE), *_COUNT)
    basic = fibres + by_group((GREY, CSF), "empty")
    mixed = by_group(results.distinct("group", part="mixtures")[1:], "success", "angular_error")
    baselines = ("l2l0-k3", "l2l0-k5", "l2l1", "l2l2")
    subsets = [
        (f"{name}, {group}", name, group, (*_COUNT, "total"))
        for name in results.distinct("condition", part="subsampling")
        for group in ("30 directions", "20 directions")
    ]
    spreads = results.distinct("group", part="dispersion")[1:]
    return {
        "claims": _claims(results) if "paper" in results.distinct("part") else "",
        "standard": _methods(results, "paper", _standard_columns()),
        "losses": _methods(results, "unrelated", basic, only=baselines),
        "subsampling": _methods(results, "subsampling", subsets),
        "unrelated": _methods(results, "unrelated", basic, without=baselines),
        "mixtures": _methods(results, "mixtures", mixed),
        "curved": _methods(results, "curved", by_condition("curved", *_MAIN)),
        "tissues": _methods(results, "tissues", by_condition("tissues", *_MAIN)),
        "isbi": _methods(results, "isbi", by_condition("isbi", *_MAIN[:2])),
        "agreement": _cases(results, "agreement", {
            "Same count (%)": ("all", ["same_count"]),
            "Angle (°)": ("all", ["angular_error"]),
            "0 / 1 / 2 / 3 / more fibres (%)": ("all", [f"found_{n}" for n in range(5)]),
        }),
        "brains": _cases(results, "brains", {
            f"Angle to the tensor at {COHERENT} (°)": (COHERENT, ["median_angle"]),
            f"Empty at {WHITE} (%)": (WHITE, ["found_0"]),
            "Ventricles empty (%)": (VENTRICLES, ["found_0"]),
        }),
        "dispersion": _cases(results, "dispersion", {s: (s, ["success"]) for s in spreads}),
        "noise": _cases(results, "noise", {
            "Level over the scan's true one": ("all", ["sigma_ratio"]),
            "Success / angle / empty": ("all", _MAIN),
        }),
        "cones": _cones(results),
        "better": _markdown(["Data", "Score", "Default", "Best peer", "Its value"], _better(results)),
        "targets": _targets(results),
    }  # fmt: skip


def _standard_columns() -> list[Column]:
    scores = ("pd", "n_plus", "n_minus", "angular_error", "success", "total")
    return [(labels.SCORES[score], protocol(), "all", [score]) for score in scores]


def _methods(
    results: Results,
    part: str,
    columns: Sequence[Column],
    *,
    only: Sequence[str] = tuple(labels.METHODS),
    without: Sequence[str] = (),
) -> str:
    """A row for each method."""
    methods = [m for m in results.distinct("method", part=part) if m in only and m not in without]
    rows = (
        [labels.METHODS[method], *(_cell(results, part, method, *c[1:]) for c in columns)]
        for method in methods
    )
    return _markdown(["Method", *(column[0] for column in columns)], rows)


def _cases(results: Results, part: str, columns: dict[str, tuple[str, Sequence[str]]]) -> str:
    """A row for each method in each condition."""
    rows = (
        [
            "" if index else name,
            labels.METHODS[method],
            *(_cell(results, part, method, name, *column) for column in columns.values()),
        ]
        for name in results.distinct("condition", part=part)
        for index, method in enumerate(results.distinct("method", part=part, condition=name))
    )
    return _markdown(["Data", "Method", *columns], rows)


def _cell(
    results: Results, part: str, method: str, condition: str, group: str, scores: Sequence[str]
) -> str:
    values = {score: results.value(part, condition, method, score, group) for score in scores}
    return " / ".join(
        "-" if math.isnan(value) else format(value, _FORMATS.get(score, ".1f"))
        for score, value in values.items()
    )


def _cones(results: Results) -> str:
    rows = (
        [_title(part, name), _cell(results, part, "refined", name, "all", ["coverage"])]
        for part in ("unrelated", "mixtures", "curved", "tissues", "isbi")
        for name in results.distinct("condition", part=part)
    )
    return _markdown(["Data", "Fibres within their cone (%)"], rows)


def _better(results: Results) -> Iterator[list[str]]:
    """Wherever some peer, at either threshold, leads the default by more than a small margin."""
    peers = [m for m in labels.METHODS if m.startswith(PEERS)]
    for part in (part for part in PARTS if part not in ("subsampling", "brains")):
        grouped = part in ("unrelated", "mixtures", "dispersion")
        groups = results.distinct("group", part=part)[1:] if grouped else ["all"]
        for name in results.distinct("condition", part=part):
            for group, (score, margin) in ((g, m) for g in groups for m in _MARGINS.items()):
                ours, *theirs = (
                    results.value(part, name, m, score, group) for m in ("refined", *peers)
                )
                leads = [((v - ours) / margin, v, m) for v, m in zip(theirs, peers, strict=True)]
                if ahead := [lead for lead in leads if lead[0] > 1]:
                    _, value, peer = max(ahead)
                    title = _title(part, name) + (f": {group}" if grouped else "")
                    numbers = f"{ours:.1f}", labels.METHODS[peer], f"{value:.1f}"
                    yield [title, labels.SCORES[score], *numbers]


def _claims(results: Results) -> str:
    rows = []
    for claim in claims(results):
        ends = dict.fromkeys(
            f"{end:.4g}" if abs(end) >= 100 else f"{end:.2f}"
            for end in (min(claim.values), max(claim.values))
        )
        needs = [f"over {claim.above:.4g}"] * math.isfinite(claim.above)
        needs += [f"under {claim.below:.4g}"] * math.isfinite(claim.below)
        rows.append([
            claim.statement, f"**{claim.verdict}**", f"{claim.quantity}: {' and '.join(needs)}",
            " to ".join(ends), f"{claim.held} of {len(claim.values)}",
        ])  # fmt: skip
    return _markdown(["Claim", "Verdict", "Test", "Measured", "Cases that pass"], rows)


def _targets(results: Results) -> str:
    rows = []
    for part in PARTS:
        if judged := targets(results, part):
            missed = [f"{name}: {t.what}" for name, t in judged if t.verdict != "met"]
            rows.append(
                [f"`{part}`", f"{len(judged) - len(missed)} of {len(judged)}", "; ".join(missed)]
            )
    return _markdown(["Part", "Targets met", "Missed"], rows)


def _title(part: str, condition: str) -> str:
    return f"{_PART_TITLES.get(part, part)}, {condition}"


def _markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))
