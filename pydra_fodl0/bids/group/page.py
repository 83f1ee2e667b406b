"""The page that compares a study's scans."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pydra_fodl0.bids.group.comparison import (
    MEASURES,
    Comparison,
    Fitted,
    Measure,
    concerns,
    needing_a_look,
)
from pydra_fodl0.bids.group.rows import Row
from pydra_fodl0.bids.pooling import LEAST_PEERS, OUTLIER_SCORE
from pydra_fodl0.findings import INFO, WARNING, Finding
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.report.render import render

SHORT_LIST = 50  # scans that the page opens with, and that the command prints
_BATCH = 200  # thumbnails in one fold. A closed fold costs a browser no layout
_LANES = (0, 3, -2, 5, -4, 1, -1, 4, -3, 2, -5)  # spreads a strip's dots, so that few overlap


@dataclass(frozen=True)
class Strip:
    """One measure as dots along an axis, which runs from 0 at `low` to 1 at `high`."""

    measure: Measure
    low: float
    high: float
    median: float
    dots: dict[tuple[float, int], Row]
    """By place along the axis and lane. Of the rows that coincide, one is kept."""


def draw_group(rows: Sequence[Row], comparison: Comparison, response: Response | None) -> str:
    """The page. `response` is that of ``group_response.json``."""
    flagged = needing_a_look(rows)
    return render(
        "group.html",
        rows=rows,
        statuses=Counter(row.status for row in rows),
        verdicts=Counter(row.fit.verdict for row in rows if row.fit),
        flagged=flagged,
        others=[row for row in rows if not concerns(row)],
        concerns=concerns,
        differences=comparison.differences,
        each_own=not any(row.fit.given_response for row in rows if row.fit),
        protocols=[_describe(peers) for peers in comparison.protocols],
        findings=_by_code(rows),
        response=response,
        short_list=SHORT_LIST,
        batch=_BATCH,
        least_peers=LEAST_PEERS,
        outlier_score=OUTLIER_SCORE,
    )


def _by_code(rows: Sequence[Row]) -> list[tuple[Finding, list[Row]]]:
    """An example of each kind of finding, and its rows. The grave and rare come first."""
    examples: dict[tuple[str, str], Finding] = {}
    members: dict[tuple[str, str], dict[Row, None]] = defaultdict(dict)
    for row in rows:
        for finding in row.findings:
            kind = finding.code, finding.severity
            examples.setdefault(kind, finding)
            members[kind][row] = None
    order = sorted(examples, key=lambda k: (k[1] == INFO, k[1] == WARNING, len(members[k])))
    return [(examples[kind], list(members[kind])) for kind in order]


def _describe(peers: Sequence[Fitted]) -> dict[str, object]:
    ordered = sorted(peers, key=lambda peer: not peer[0].outliers)
    first = peers[0][1]
    measured = {key for _, fit in peers for key in fit.quality}
    return {
        "title": f"{first.settings['method']} at b = {', '.join(f'{b:.0f}' for b in first.bvals)}",
        "rows": [row for row, _ in ordered],
        "strips": [_strip(measure, ordered) for measure in MEASURES if measure.key in measured],
    }


def _strip(measure: Measure, peers: Sequence[Fitted]) -> Strip:
    key = measure.key
    figures = {row: fit.quality[key] for row, fit in reversed(peers) if key in fit.quality}
    values = np.array(list(figures.values()))
    median = float(np.median(values))
    margin = measure.floor(median) or 1  # so that a trifle does not fill the axis
    low, high = min(values.min(), max(median - margin, 0)), max(values.max(), median + margin)
    places = (values - low) / (high - low)
    dots = {
        (round(float(place) * 50) / 50, _LANES[index % len(_LANES)]): row
        for index, (place, row) in enumerate(zip(places, figures, strict=True))
    }
    return Strip(measure, low, high, float(np.median(places)), dots)
