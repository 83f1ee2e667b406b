"""Each scan's state: whether it has a result, and whether that result still stands."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0.bids import saved
from pydra_fodl0.bids.dataset import Selection
from pydra_fodl0.bids.findings import findings_of
from pydra_fodl0.bids.group.memo import Memo
from pydra_fodl0.bids.names import MODEL, BidsScan
from pydra_fodl0.bids.requests import make_request
from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.engine.request import Request
from pydra_fodl0.engine.results.existing import load_record
from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import INFO, SERIOUS, WARNING, Finding
from pydra_fodl0.io.images import read_image
from pydra_fodl0.io.names import RECORD
from pydra_fodl0.io.read.image import open_image
from pydra_fodl0.io.store import versioned
from pydra_fodl0.model.signal.response import Response, Tissue
from pydra_fodl0.provenance import file_digest
from pydra_fodl0.report.command import settings_of
from pydra_fodl0.report.figures import thumbnail
from pydra_fodl0.report.verdict import CLEAR, level_of

STATUSES = {
    "fitted": "It has a result, made from the files that are there now",
    "failed": "The last run on it failed. Any result that it has is from an earlier run",
    "stale": "Its result was made from files that have changed since, or are gone",
    "missing": "It has not been fitted, or its result is damaged or not whole",
}
_ESSENTIAL = ("peaks.nii.gz", "fod.nii.gz")
_SMALL_STUDY = 1000  # scans: beyond it, thumbnails are smaller
_SAY_EVERY = 500  # scans


@dataclass(frozen=True, eq=False)
class Fit:
    """What the group level takes from a ``fit.json``."""

    settings: dict[str, Any]
    code: str
    frame: str
    bvals: list[float]
    directions: int
    quality: dict[str, float]
    warnings: int
    verdict: str
    """That of the scan's own report."""
    response: Response
    given_response: str | None
    """The digest of the response's file, unless it was estimated from the scan."""


@dataclass(eq=False)
class Row:
    """One scan of the study."""

    scan: BidsScan
    status: str = "fitted"
    cause: str = ""
    """Why the status is not ``fitted``."""
    fit: Fit | None = None
    """Only if it is: the figures of a result that does not stand are not passed on."""
    findings: list[Finding] = field(default_factory=list)
    outliers: dict[str, str] = field(default_factory=dict)
    """The key of each measure on which it stands out, and how, in words."""
    thumbnail: str | None = None
    report: Path | None = None
    """Relative to the output folder."""

    @property
    def serious(self) -> list[Finding]:
        """A severity that a later release has added counts too."""
        return [finding for finding in self.findings if finding.severity not in (INFO, WARNING)]

    @property
    def severity(self) -> str | None:
        """That of the worst finding."""
        present = {finding.severity for finding in self.findings}
        return SERIOUS if self.serious else next((s for s in (WARNING, INFO) if s in present), None)

    @property
    def is_outlier(self) -> bool:
        return bool(not self.fit or self.serious or self.outliers)


def read_rows(scans: Sequence[BidsScan], out: Path, selection: Selection, memo: Memo) -> list[Row]:
    """A row for each scan, and for each other result in `out` that the labels take in."""
    rows = [Row(scan) for scan in (*scans, *_other_results(scans, out, selection))]
    size = 96 if len(rows) <= _SMALL_STUDY else 64
    for done, row in enumerate(rows, 1):
        row.status, row.cause = _examine(row, out, memo, size)
        if failure := saved.load_failure(out, row.scan.name):
            row.status, row.cause = "failed", failure
        if row.status != "fitted":
            row.fit, row.findings = None, []
        if done % _SAY_EVERY == 0:
            say("", f"checked {done:,} of {len(rows):,} scans")
    return rows


def _other_results(
    scans: Sequence[BidsScan], out: Path, selection: Selection
) -> Iterator[BidsScan]:
    """Scans that were fitted into `out`, but have left the input or are in another data set."""
    if selection.filters:
        return
    known = {out / scan.folder / scan.output_name(RECORD) for scan in scans}
    places = (f"sub-*/{inner}dwi/sub-*_{MODEL}*_{RECORD}" for inner in ("", "ses-*/"))
    for path in sorted({path for place in places for path in out.glob(place)} - known):
        with suppress(InputError, LookupError, TypeError):
            scan = saved.scan_of(path, out, scans)
            is_chosen = scan.participant in (selection.participants or [scan.participant])
            if is_chosen and (not selection.sessions or scan.session in selection.sessions):
                yield scan


def _examine(row: Row, out: Path, memo: Memo, size: int) -> tuple[str, str]:
    """Fill in what the scan's result says. Returns its status and the cause, failures aside."""
    scan = row.scan
    path = out / scan.folder / scan.output_name(RECORD)
    if not os.path.lexists(path):
        if path.with_name(f".{path.name}.partial").exists():
            return "missing", (
                "A run began on it and has not ended. If none is running, it was killed, perhaps "
                "at a limit of time or memory. Run the participant level again."
            )
        return "missing", "It has not been fitted. Run the participant level."
    try:
        with versioned.reading(path, "fit"):
            record = load_record(path)
            fitted = scan.dwi.with_name(Path(record["inputs"]["dwi"]).name)
            if fitted != scan.dwi and os.path.lexists(fitted):
                return "missing", f"It has not been fitted: {fitted.name} took its output names."
            row.findings = _own_findings(record)
            row.fit = _summarise(record, level_of(row.findings, ()))
            _look_at_files(row, record, path.parent, memo, size)
            changes = _changes(row, record, out, memo)
    except InputError as error:
        return "missing", str(error)
    return ("stale", changes) if changes else ("fitted", "")


def _own_findings(record: dict[str, Any]) -> list[Finding]:
    """Release 0.2 could fail a check without a finding, and its report was amber for that."""
    found, checks = findings_of(record), record.get("checks", ())
    failed = [check["title"] for check in checks if not check["passed"]]
    if failed and level_of(found, ()) == CLEAR:
        found.append(Finding("check-failed", WARNING, f"It fails a check: {'; '.join(failed)}."))
    return found


def _summarise(record: dict[str, Any], verdict: str) -> Fit:
    figures = {key: float(value) for key, value in record["quality"].items() if value is not None}
    tissue = Tissue(**stored) if (stored := record["response"].get("tissue")) else None
    return Fit(
        settings=settings_of(record) | {"method": str(record["settings"]["method"])},
        code=str(record["versions"]["code"]),
        frame=str(record["gradient_frame"]),
        bvals=[float(shell["b"]) for shell in record["shells"]],
        directions=sum(shell["volumes"] for shell in record["shells"]),
        quality={key: value for key, value in figures.items() if math.isfinite(value)},
        warnings=len(record["warnings"]),
        verdict=verdict,
        response=Response(**record["response"] | {"tissue": tissue}),
        given_response=record["digests"].get("response"),
    )


def _look_at_files(row: Row, record: dict[str, Any], folder: Path, memo: Memo, size: int) -> None:
    """Raises `InputError` if the result cannot be used."""
    names, lost = record["files"], saved.lost_files(record, folder)
    if "report.html" in names and names["report.html"] not in lost:
        row.report = row.scan.folder / names["report.html"]
    if lost:
        rest = f" and {len(lost) - 1} more of its files" if lost[1:] else ""
        message = f"The result lacks all or part of {lost[0]}{rest}. Fit the scan again."
        if any(names[usual] in lost for usual in _ESSENTIAL):
            raise InputError(message)
        row.findings.append(Finding("files-missing", WARNING, message))
    if (mask := folder / names["mask.nii.gz"]).exists():
        peaks = folder / names["peaks.nii.gz"]
        row.thumbnail = memo.get(f"thumbnail{size}", peaks, lambda _: _draw(peaks, mask, size))


def _draw(peaks: Path, mask: Path, size: int) -> str:
    """The first peak alone is read: its three volumes come first in the file."""
    values, affine = read_image(mask)
    inside = values > 0
    flat = inside.ravel(order="F")
    first = np.stack([volume[flat] for volume in islice(open_image(peaks).volumes(), 3)], axis=1)
    return thumbnail(first[:, None], inside, affine, size)


def _changes(row: Row, record: dict[str, Any], out: Path, memo: Memo) -> str:
    """Why the result no longer follows from the files that are there, if it does not."""
    unseen = []

    def digest(path: Path) -> str | None:
        if (found := memo.get("digest", path, file_digest)) is None:
            unseen.append(path.name)
        return found

    try:
        request = make_request(row.scan, Request(row.scan.dwi, out))
        changes = saved.changed_inputs(record, request, digest)
        for role, path in saved.shared_inputs(record, row.scan, out).items():
            if path.exists() and digest(path) != record["digests"][role]:
                changes.append(f"{path.name} has changed")
    except InputError as error:
        return f"Its inputs are not as they were when it was fitted. {error}"
    if unseen:
        message = f"{unseen[0]} has not been fetched, so a change to it would not be seen."
        row.findings.append(Finding("inputs-unchecked", WARNING, message))
    return f"Since it was fitted, {' and '.join(changes)}. Fit it again." if changes else ""
