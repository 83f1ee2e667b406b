"""A study's fits side by side: which stand out, and which were not made like the others."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pydra_fodl0.bids.group.rows import Fit, Row
from pydra_fodl0.bids.pooling import LEAST_SPREAD, stands_out
from pydra_fodl0.findings import INFO, WARNING, Finding
from pydra_fodl0.model.signal.scheme import group_shells
from pydra_fodl0.settings import DEFAULTS
from pydra_fodl0.stages.options import uses

# The first three change no number, and the last tells how to read one scan's table.
_NOT_COMPARED = ("chunk_size", "exports", "report", "bvec_frame")
_MOST_NAMED = 3

Fitted = tuple[Row, Fit]


@dataclass(frozen=True)
class Measure:
    """A figure in the ``quality`` of ``fit.json``. It has the same units wherever it is shown."""

    key: str
    title: str
    description: str
    least_spread: float
    """The spread is taken to be at least this, so that a trifle never makes an outlier."""
    relative: bool = False
    """Whether `least_spread` is a share of the median."""
    units: str = ""

    @property
    def heading(self) -> str:
        return f"{self.title} ({self.units})" if self.units else self.title

    def floor(self, median: float) -> float:
        """The least spread around a median."""
        return self.least_spread * (abs(median) if self.relative else 1)


MEASURES = (
    Measure("mask_volume_ml", "Mask volume", "Volume of the fitted voxels", 0.08, True, "mL"),
    Measure("median_snr", "Median SNR at b = 0", "Unweighted signal over noise level", 0.1, True),
    Measure(
        "median_nmse",
        "Median fit error (NMSE)",
        "Squared error of the fit over the squared signal",
        0.15,
        True,
    ),
    Measure(
        "median_uncertainty",
        "Median uncertainty",
        "Half-angle of a fibre's 95% cone",
        0.1,
        True,
        "degrees",
    ),
    Measure("median_sum", "Median sum of fractions", "Sum of a voxel's volume fractions", 0.02),
    Measure("mean_csf", "Mean CSF fraction", "Volume fraction of CSF, from 0 to 1", 0.02),
    Measure("mean_count", "Mean fibre count", "Number of fibres in a voxel", 0.06),
    *(
        Measure(
            f"share_{count}_fibres",
            f"Share with {words}",
            f"Share of the fitted voxels that have {words}, from 0 to 1",
            0.04,
        )
        for count, words in enumerate(("no fibre", "one fibre", "two fibres", "three or more"))
    ),
    *(
        Measure(
            f"response_{name}",
            f"Response, {name}",
            f"Diffusivity of the response {way} the fibre, averaged over its shells",
            LEAST_SPREAD[name],
            units="mm²/s",
        )
        for name, way in (("axial", "along"), ("radial", "across"))
    ),
)


@dataclass(frozen=True)
class Comparison:
    """What is learnt from the fits together."""

    protocols: list[list[Fitted]]
    """The fits of each method and set of shells, the largest group first. Only those compare."""
    differences: list[str]
    """A sentence for each way in which the fits were not all made alike."""


def compare(rows: Sequence[Row], study_response: str | None) -> Comparison:
    """Add to each row what sets it apart. `study_response` is the digest of that file, if any."""
    fitted = [(row, row.fit) for row in rows if row.fit]
    if not fitted:
        return Comparison([], [])
    shells = _name_shells([fit for _, fit in fitted])
    protocols = defaultdict(list)
    for (row, fit), named in zip(fitted, shells, strict=True):
        protocols[fit.settings["method"], named].append((row, fit))
    for peers in protocols.values():
        _mark_outliers(peers)
    differences = list(_find_differences(fitted, shells, study_response))
    return Comparison(sorted(protocols.values(), key=len, reverse=True), differences)


def concerns(row: Row) -> list[str]:
    """Why a scan needs a look, the gravest reason first."""
    return [
        *([row.cause] if row.cause else []),
        *(finding.message for finding in row.serious),
        *row.outliers.values(),
        *(finding.message for finding in row.findings if finding.severity == WARNING),
    ]


def needing_a_look(rows: Sequence[Row]) -> list[Row]:
    """Wrong results first, since only they could pass for right. Mere warnings come last."""

    def urgency(row: Row) -> list[bool]:
        is_unlike = any(
            f.code.startswith("different-") and f.severity != INFO for f in row.findings
        )
        stale, failed = row.status == "stale", row.status == "failed"
        return [
            not mark for mark in (row.serious, stale, failed, row.outliers, is_unlike, not row.fit)
        ]

    return sorted(filter(concerns, rows), key=urgency)


def response_name(digest: str) -> str:
    return f"shared-{digest[:8]}"


def heeded_settings(fit: Fit) -> dict[str, str]:
    """The settings that shape a result, as text."""
    names = [name for name in vars(DEFAULTS) if name not in _NOT_COMPARED]
    settings, method = fit.settings, fit.settings["method"]
    return {name: json.dumps(settings[name]).strip('"') for name in names if uses(method, name)}


def _name_shells(fits: Sequence[Fit]) -> list[str]:
    """Each fit's shells as text, which is the same for b-values that differ but little."""
    pooled = np.hstack([fit.bvals for fit in fits])
    shell_of = group_shells(pooled)
    means = np.bincount(shell_of, pooled) / np.bincount(shell_of)
    mean_of = dict(zip(pooled.tolist(), means[shell_of].tolist(), strict=True))
    return [", ".join(dict.fromkeys(f"{mean_of[b]:.0f}" for b in fit.bvals)) for fit in fits]


def _mark_outliers(peers: Sequence[Fitted]) -> None:
    for measure in MEASURES:
        measured = [(row, fit) for row, fit in peers if measure.key in fit.quality]
        if not measured:
            continue
        values = np.array([fit.quality[measure.key] for _, fit in measured])
        median = float(np.median(values))
        for index in np.flatnonzero(stands_out(values, measure.floor(median))):
            figure = f"{values[index]:.4g} {measure.units}".strip()
            measured[index][0].outliers[measure.key] = (
                f"{measure.title} is {figure}, against a median of {median:.4g} in like scans."
            )


def _find_differences(
    fitted: Sequence[Fitted], shells: Sequence[str], study_response: str | None
) -> Iterator[str]:
    responses = {
        row: response_name(fit.given_response) if fit.given_response else "the scan's own"
        for row, fit in fitted
    }
    usual = response_name(study_response) if study_response else None
    yield from _point_out("different-response", "response", responses, usual)
    settings = {row: heeded_settings(fit) for row, fit in fitted}
    for name in vars(DEFAULTS):
        values = {row: heeded[name] for row, heeded in settings.items() if name in heeded}
        yield from _point_out("different-settings", f"setting {name}", values)
    yield from _point_out("different-version", "software", {row: fit.code for row, fit in fitted})
    bvals = {row: f"b = {named}" for (row, _), named in zip(fitted, shells, strict=True)}
    yield from _point_out("different-shells", "set of shells", bvals, severity=INFO)


def _point_out(
    code: str, what: str, values: dict[Row, str], usual: str | None = None, severity: str = WARNING
) -> Iterator[str]:
    """Give a finding to each row without the `usual` value, by default the one commonest."""
    members = defaultdict(list)
    for row, value in values.items():
        members[value].append(row)
    ranked = sorted(members, key=lambda value: -len(members[value]))
    if len({*ranked, usual} - {None}) < 2:
        return
    reference = "the study's is" if usual else "that of others is"
    if not usual and len(members[ranked[0]]) > len(members[ranked[1]]):
        usual = ranked[0]
    for value in set(ranked) - {usual}:
        other = usual or next(other for other in ranked if other != value)
        finding = Finding(code, severity, f"Its {what} is {value}, where {reference} {other}.")
        for row in members[value]:
            row.findings.append(finding)
    if ranked[1:]:
        listed = "; ".join(f"{value} in {_name_some(members[value])}" for value in ranked[:10])
        more = f"; and {len(ranked) - 10} more" if ranked[10:] else ""
        yield f"The fits differ in their {what}: {listed}{more}."
    else:
        yield f"No fit was made with the study's {what}."


def _name_some(rows: Sequence[Row]) -> str:
    if len(rows) > _MOST_NAMED:
        return f"{len(rows):,} scans"
    return ", ".join(row.scan.name for row in rows)
