"""Every scan's tracts side by side, and their z-scores."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pydra_fodl0.bids.group.rows import Row
from pydra_fodl0.bids.participants import read_rows
from pydra_fodl0.bids.tracts.people import People
from pydra_fodl0.engine.results.added_tracts import beside, is_current, load_record
from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import INFO, Finding, findings_of
from pydra_fodl0.io.names import RECORD
from pydra_fodl0.io.store import versioned
from pydra_fodl0.tracts import names
from pydra_fodl0.tracts.norms import z_scores
from pydra_fodl0.tracts.tables import ABSENT

SCORED = ("density", "fa", "md")
KEPT = (*SCORED, "coverage", "agreement")
SAME_PART = 0.15  # of coverage: further from the controls', it is another part of the tract
STATES = {
    "sound": "Measured",
    "doubtful": "Measured, but the fit or the registration has a serious finding",
    "misregistered": "Not measured: the bundles do not lie where they should",
    "other-atlas": "Left out: measured with other bundles or another template than most scans",
    "stale": "Left out: measured on an earlier fit, or the files are damaged or not whole",
    "missing": "The scan has no sound fit, or its tracts have not been measured",
}


@dataclass(eq=False)
class Scan:
    """One scan's tracts."""

    row: Row
    fit: Path
    """The fit's record."""
    state: str = "missing"
    findings: list[Finding] = field(default_factory=list)
    tracts: dict[str, list[float]] = field(default_factory=dict)
    """The `KEPT` measures of each."""
    directions: dict[str, str] = field(default_factory=dict)
    source: tuple[str, ...] = ()
    """What scans must share to be compared."""
    software: str = ""


def read_scans(rows: Sequence[Row], out: Path) -> list[Scan]:
    """Only the scans that were measured alike, and on the fit that stands, keep their tracts."""
    scans = [Scan(row, out / row.scan.folder / row.scan.output_name(RECORD)) for row in rows]
    for scan in scans:
        try:
            _read(scan)
        except InputError:
            scan.state = "stale"
    usual = Counter(scan.source for scan in scans if scan.tracts).most_common(1)
    for scan in scans:
        if scan.tracts and scan.source != usual[0][0]:
            scan.state, scan.tracts = "other-atlas", {}
    return scans


def _read(scan: Scan) -> None:
    if not scan.row.fit or not (record := load_record(scan.fit)):
        return
    if not is_current(scan.fit, record):
        scan.state = "stale"
        return
    with versioned.reading(path := beside(scan.fit, names.TABLE), "tracts"):
        scan.findings = [found for found in findings_of(record) if found.severity != INFO]
        scan.state, scan.software = record["verdict"], record["software"]
        scan.source = tuple(record["digests"].get(role, "") for role in ("atlas", "template"))
        if scan.state != "misregistered":
            rows = {row["tract"]: row for row in read_rows(path)}
            scan.directions = {name: row["direction"] for name, row in rows.items()}
            scan.tracts = {
                name: [float(row[key].replace(ABSENT, "nan")) for key in KEPT]
                for name, row in rows.items()
            }


class Study:
    """Each measure is an array of (scans, tracts), with NaN where it is unknown."""

    def __init__(self, scans: Sequence[Scan], people: People) -> None:
        self.scans, self.people = scans, people
        self.tracts = sorted({name for scan in scans for name in scan.tracts})
        table = np.full((len(scans), len(self.tracts), len(KEPT)), np.nan)
        for index, scan in enumerate(scans):
            for column, name in enumerate(self.tracts):
                table[index, column] = scan.tracts.get(name, np.nan)
        self.values = dict(zip(KEPT, np.moveaxis(table, -1, 0), strict=True))
        self.covariates = people.design([scan.row.scan for scan in scans])
        self.has_covariates = np.isfinite(self.covariates).all(1)

        first: dict[str, int] = {}  # one scan a person, or a rescan would pass for a new control
        for index, scan in enumerate(scans):
            is_sound = scan.state == "sound" and not scan.row.is_outlier
            if is_sound and self.has_covariates[index] and self.person(index) in people.controls:
                first.setdefault(self.person(index), index)
        self.is_reference = np.isin(np.arange(len(scans)), list(first.values()))
        own = np.array([first.get(self.person(index), -1) for index in range(len(scans))])
        self.z, self.expected = (
            {key: np.full(table.shape[:2], np.nan) for key in SCORED} for _ in "ze"
        )
        self.is_other_part = np.zeros(table.shape[:2], bool)
        for column, coverage in enumerate(self.values["coverage"].T if first else ()):
            self.is_other_part[:, column] = (
                abs(coverage - np.median(coverage[self.is_reference])) > SAME_PART
            )
            for key in SCORED:
                values = np.where(
                    self.is_other_part[:, column], np.nan, self.values[key][:, column]
                )
                found = z_scores(values, self.covariates, self.is_reference, own)
                self.z[key][:, column], self.expected[key][:, column] = found

    def person(self, index: int) -> str:
        return self.scans[index].row.scan.participant
