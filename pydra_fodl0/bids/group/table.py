"""``group_quality.tsv`` and its sidecar, both from one description of the columns."""

import csv
import hashlib
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydra_fodl0.bids.derivatives import to_json
from pydra_fodl0.bids.group.comparison import MEASURES, Measure, heeded_settings, response_name
from pydra_fodl0.bids.group.rows import STATUSES, Fit, Row
from pydra_fodl0.bids.pooling import LEAST_PEERS, OUTLIER_SCORE
from pydra_fodl0.report.verdict import VERDICTS

_ABSENT = "n/a"


@dataclass(frozen=True)
class _Column:
    description: str
    value: Callable[[Row], Any]
    """None or empty text is absent."""
    details: dict[str, Any] = field(default_factory=dict)
    """Further fields of the sidecar."""


def _of_fit(description: str, value: Callable[[Fit], Any], **details: Any) -> _Column:
    return _Column(description, lambda row: row.fit and value(row.fit), details)


def _of_measure(measure: Measure) -> _Column:
    def figure(fit: Fit) -> str | None:
        return f"{fit.quality[measure.key]:.6g}" if measure.key in fit.quality else None

    units = {"Units": measure.units.replace("²", "^2")} if measure.units else {}
    return _of_fit(measure.description, figure, LongName=measure.title, **units)


def _settings_name(fit: Fit) -> str:
    return "set-" + hashlib.sha256(repr(heeded_settings(fit)).encode()).hexdigest()[:8]


_COLUMNS = {
    "participant_id": _Column("The participant", lambda row: row.scan.participant),
    "session_id": _Column("The session", lambda row: row.scan.session),
    "scan": _Column("The scan's file name, without suffix or extension", lambda row: row.scan.name),
    "method": _of_fit("The method of the fit", lambda fit: fit.settings["method"]),
    "shells": _of_fit(
        "The b-value of each fitted shell",
        lambda fit: " ".join(f"{b:.0f}" for b in fit.bvals),
        Units="s/mm^2",
        Delimiter=" ",
    ),
    "directions": _of_fit("Number of weighted volumes fitted", lambda fit: fit.directions),
    "gradient_frame": _of_fit("The frame in which the table was read", lambda fit: fit.frame),
    **{measure.key: _of_measure(measure) for measure in MEASURES},
    "warnings": _of_fit("Number of warnings in the scan's fit.json", lambda fit: fit.warnings),
    "outlier": _Column(
        "Whether to leave the scan out of an analysis until it has been looked at",
        lambda row: int(row.is_outlier),
        {
            "Levels": {
                "0": "Fitted, with no serious finding, and like the other scans",
                "1": "Failed, stale, missing, with a serious finding, or with outlier_measures",
            }
        },
    ),
    "outlier_measures": _Column(
        f"The columns that lie over {OUTLIER_SCORE} robust standard deviations from the median of "
        f"the scans with the same method and shells, if those number {LEAST_PEERS} or more",
        lambda row: " ".join(row.outliers),
        {"Delimiter": " "},
    ),
    "status": _Column(
        "The state of the scan's result. Only a fitted scan has figures",
        lambda row: row.status,
        {"Levels": STATUSES},
    ),
    "findings": _Column(
        "The code of each finding of the fit, and of the group level",
        lambda row: " ".join(dict.fromkeys(finding.code for finding in row.findings)),
        {"Delimiter": " "},
    ),
    "severity": _Column(
        "The severity of the worst finding",
        lambda row: row.severity,
        {
            "Levels": {
                "info": "A note",
                "warning": "The result can be used, but read the finding",
                "serious": "The result should not be used as it is",
            }
        },
    ),
    "response": _of_fit(
        "'own' if the response was estimated from the scan. Otherwise 'shared-' and the start "
        "of the SHA-256 of the response's file",
        lambda fit: response_name(fit.given_response) if fit.given_response else "own",
    ),
    "settings": _of_fit("A name that fits share if their settings agree", _settings_name),
    "software": _of_fit("The version, and a digest of code and libraries", lambda fit: fit.code),
    "cause": _Column(
        "Why the status is not 'fitted', on one line. Of a traceback, only the end",
        lambda row: " ".join(short_cause(row.cause).split()),
    ),
    "verdict": _of_fit("The verdict of the scan's report", lambda f: f.verdict, Levels=VERDICTS),
}


def short_cause(cause: str) -> str:
    """A traceback is cut to its last line. The scan's failure file has all of it."""
    return cause.rstrip().rpartition("\n")[2] if "Traceback (most recent" in cause else cause


def make_table(rows: Sequence[Row]) -> str:
    """Tab-separated text."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(_COLUMNS)
    writer.writerows([_cell(column.value(row)) for column in _COLUMNS.values()] for row in rows)
    return text.getvalue().encode(errors="backslashreplace").decode()


def make_sidecar() -> str:
    """The definition of each column, in the form of BIDS."""
    return to_json({n: {"Description": c.description, **c.details} for n, c in _COLUMNS.items()})


def _cell(value: Any) -> str:
    """No spreadsheet evaluates it."""
    text = _ABSENT if value in (None, "") else str(value)
    is_formula = text[0] in "=+@" or (text[0] == "-" and not text[1:2].isdecimal())
    return f"'{text}" if is_formula else text
