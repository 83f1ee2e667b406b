"""What a fit's findings and checks add up to. Its report and its study's page both go by this."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pydra_fodl0.findings import INFO, SERIOUS, WARNING, Finding, findings_of

CLEAR = "clear"
VERDICTS = {
    SERIOUS: "Do not use this fit as it is",
    WARNING: "Look before you use this fit",
    CLEAR: "No fault found",
}


@dataclass(frozen=True)
class Gauge:
    """A check's figure and its normal range, as places from 0 to 1 along a bar."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Verdict:
    """How far a fit can be trusted, and why."""

    level: str
    """One of `VERDICTS`."""
    findings: list[Finding]
    """The gravest first."""
    checks: list[tuple[dict[str, Any], Gauge | None]]
    """The failed ones first. A check that could not be made has no gauge."""


def level_of(findings: Iterable[Finding], checks: Iterable[Mapping[str, Any]]) -> str:
    """One of `VERDICTS`. A severity that a later release has added counts as serious."""
    severities = {finding.severity for finding in findings} - {INFO}
    if severities - {WARNING}:
        return SERIOUS
    return WARNING if severities or not all(check["passed"] for check in checks) else CLEAR


def judge(record: dict[str, Any]) -> Verdict:
    """From the content of ``fit.json``."""
    findings = sorted(findings_of(record), key=lambda f: [*VERDICTS].index(level_of([f], ())))
    checks = sorted(
        map(_in_page_units, record.get("checks", [])), key=lambda check: check["passed"]
    )
    gauged = [(check, _gauge(check)) for check in checks]
    return Verdict(level_of(findings, checks), findings, gauged)


def _in_page_units(check: dict[str, Any]) -> dict[str, Any]:
    if check["unit"] != "mm²/s":
        return check
    known = [key for key in ("value", "low", "high") if check[key] is not None]
    return check | {key: 1000 * check[key] for key in known} | {"unit": "µm²/ms"}


def _gauge(check: dict[str, Any]) -> Gauge | None:
    value, low, high = check["value"], check["low"], check["high"]
    if value is None:
        return None
    known = [number for number in (value, low, high) if number is not None]
    if len(known) < 3:  # a range that is open at one end needs zero to give the bar a scale
        known.append(0)
    margin = 0.15 * (max(known) - min(known)) or 1
    first, last = min(known) - margin, max(known) + margin
    ends = (first if low is None else low, last if high is None else high)
    return Gauge(*((number - first) / (last - first) for number in (value, *ends)))
