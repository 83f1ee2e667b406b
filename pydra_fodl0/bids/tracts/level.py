"""The tracts' part of the group level: its files, and what it tells the user."""

import os
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0.bids.derivatives import to_json
from pydra_fodl0.bids.group.rows import STATUSES, Row
from pydra_fodl0.bids.tracts.page import cautions, draw_study, flagged_tracts
from pydra_fodl0.bids.tracts.people import read_people
from pydra_fodl0.bids.tracts.study import KEPT, SCORED, STATES, Study, read_scans
from pydra_fodl0.engine import folders
from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.engine.results.added_tracts import beside
from pydra_fodl0.errors import InputError
from pydra_fodl0.io.store import versioned
from pydra_fodl0.tracts import names
from pydra_fodl0.tracts.norms import LEAST_CONTROLS
from pydra_fodl0.tracts.tables import COLUMNS, NODE_COLUMNS, table_text

_OUTPUTS = _RECORD, _TABLE, _SIDECAR, _SCORES, _SCORES_SIDECAR, _PROFILES, _PAGE = tuple(
    f"group_tracts{ending}"
    for ending in ("_record.json", ".tsv", ".json", "_z.tsv", "_z.json", "_profiles.csv", ".html")
)
_Column = tuple[str, dict[str, Any], Sequence[Any]]  # name, definition, and a value for each scan


def summarise_tracts(
    rows: Sequence[Row],
    source: Path,
    out: Path,
    controls: Sequence[str],
    covariates: Sequence[str],
    *,
    overwrite: bool,
) -> None:
    """Write the study's tables and page, if any scan has tracts.

    Without `controls`, those of the last run hold, unless it is overwritten.
    """
    scans = read_scans(rows, out)
    if all(scan.state == "missing" for scan in scans) and not (out / _RECORD).exists():
        if controls:
            raise InputError(
                f"No scan in {out} has tracts to compare with the controls'. Run the participant "
                "level with --atlas first: it refits nothing."
            )
        return
    if not overwrite and (present := [out / n for n in _OUTPUTS if os.path.lexists(out / n)]):
        if present[0].name != _RECORD:
            raise InputError(
                f"{present[0]} exists, and is not ours. Pass --overwrite to replace it."
            )
        with versioned.reading(out / _RECORD, "group-tracts"):
            earlier = versioned.load_document(out / _RECORD, "group-tracts")
            if not controls and earlier["controls"]:
                controls, covariates = earlier["controls"], earlier["covariates"]
                say("", f"The controls are the last run's: {' '.join(controls)}")
    study = Study(scans, read_people(source, controls, covariates))
    _write(study, out, {"controls": list(controls), "covariates": list(covariates)})
    for caution in cautions(study):
        say("warning", caution)
    counts = Counter(scan.state for scan in scans)
    tally = ", ".join(f"{count:,} {state}" for state, count in counts.most_common())
    flagged = f"; {sum(map(bool, flagged_tracts(study))):,} with tracts that stand out"
    say("", f"tracts: {tally}{flagged if controls else ''}: {out / _TABLE}, {out / _PAGE}")
    if controls and not any(np.isfinite(z).any() for z in study.z.values()):
        raise InputError(
            f"No z-score could be given. That needs {LEAST_CONTROLS} controls with sound tracts, "
            f"and one more for each covariate's column, but there are {study.is_reference.sum()}. "
            f"{out / _TABLE} was written."
        )


def _write(study: Study, out: Path, record: dict[str, Any]) -> None:
    """Write every file out of sight, then move them all into place, the record first."""
    staging = out / ".group_tracts.partial"
    with folders.claim(staging, shown=out, advice="try again"):
        folders.clear(staging)
        try:
            versioned.save_document(staging / _RECORD, "group-tracts", record)
            _write_table(staging / _TABLE, staging / _SIDECAR, study, _measures(study))
            if study.people.controls:
                _write_table(staging / _SCORES, staging / _SCORES_SIDECAR, study, _scores(study))
            _join_profiles(staging / _PROFILES, study)
            (staging / _PAGE).write_text(draw_study(study, out), encoding="utf-8")
            for name in _OUTPUTS:
                if (staging / name).exists():
                    (staging / name).replace(out / name)
                else:
                    (out / name).unlink(missing_ok=True)
        finally:
            folders.clear(staging)


def _write_table(path: Path, sidecar: Path, study: Study, own: Iterator[_Column]) -> None:
    keys, columns = list(_keys(study)), [*_quality(study), *own]
    taken = {name for name, *_ in keys + columns}
    for name in study.people.columns:
        values = [study.people.of(scan.row.scan).get(name) for scan in study.scans]
        text = f"The column {name} of participants.tsv, or of the participant's sessions.tsv"
        keys.append(
            (f"participant_{name}" if name in taken else name, {"Description": text}, values)
        )
    header, definitions, cells = zip(*keys, *columns, strict=True)
    path.write_text(table_text([header, *zip(*cells, strict=True)]), encoding="utf-8")
    sidecar.write_text(to_json(dict(zip(header, definitions, strict=True))), encoding="utf-8")


def _column(name: str, description: str, values: Sequence[Any], **details: Any) -> _Column:
    return name, {"Description": description, **details}, values


def _keys(study: Study) -> Iterator[_Column]:
    scans = [scan.row.scan for scan in study.scans]
    yield _column("participant_id", "The participant", [scan.participant for scan in scans])
    yield _column("session_id", "The session", [scan.session for scan in scans])
    yield _column("scan", "The scan's file name, without its ending", [s.name for s in scans])


def _quality(study: Study) -> Iterator[_Column]:
    scans = study.scans
    yield _column("status", "The state of the fit", [s.row.status for s in scans], Levels=STATUSES)
    yield _column("severity", "That of the fit's worst finding", [s.row.severity for s in scans])
    yield _column(
        "tracts_status", "The state of the tracts", [s.state for s in scans], Levels=STATES
    )
    codes = [dict.fromkeys(found.code for found in (*s.row.findings, *s.findings)) for s in scans]
    text = "The code of each finding of the fit and of the tracts"
    yield _column("findings", text, [" ".join(own) for own in codes], Delimiter=" ")
    text = "1 if the scan is an outlier in group_quality.tsv, or its tracts are not sound"
    yield _column("outlier", text, [int(s.row.is_outlier or s.state != "sound") for s in scans])


def _measures(study: Study) -> Iterator[_Column]:
    for key in KEPT:
        for name, values in zip(study.tracts, study.values[key].T, strict=True):
            yield f"{name}_{key}", COLUMNS[key], values


def _scores(study: Study) -> Iterator[_Column]:
    text = "1 if the scan is one of the controls' that the others are compared with"
    yield _column("reference", text, study.is_reference.astype(int).tolist())
    flagged = [" ".join(study.tracts[column] for column in own) for own in flagged_tracts(study)]
    yield _column("flagged", "The tracts whose density stands out", flagged, Delimiter=" ")
    given = f", given {' and '.join(study.people.covariates)}" if study.people.covariates else ""
    for key in SCORED:
        text = f"z-score of the tract's {key} against the other controls{given}"
        for name, values in zip(study.tracts, study.z[key].T, strict=True):
            yield _column(f"{name}_{key}_z", text, values)


def _join_profiles(path: Path, study: Study) -> None:
    with path.open("wb") as file:
        file.write(table_text([NODE_COLUMNS], ",").encode())
        for scan in (scan for scan in study.scans if scan.tracts):
            with beside(scan.fit, names.PROFILES).open("rb") as own:
                own.readline()
                shutil.copyfileobj(own, file)
