"""Who takes part in a comparison of two groups, who is left out and why, and the design."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pydra_fodl0.bids.participants import UNKNOWN, design_matrix, read_participants, read_rows
from pydra_fodl0.bids.saved import load_failure
from pydra_fodl0.engine.checks import check_inputs
from pydra_fodl0.engine.request import Request
from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import serious
from pydra_fodl0.io.read.table.folders import find_scan
from pydra_fodl0.pipelines.fits import Fit, find_fits


@dataclass
class Subject:
    """One participant, with a finished fit or else a scan to fit."""

    name: str
    columns: dict[str, str]
    fit: Fit | None = None
    request: Request | None = None


@dataclass
class Study:
    """The subjects of a comparison."""

    source: Path
    """The table that describes them."""
    group_column: str
    covariates: list[str]
    groups: list[str] = field(default_factory=list)
    subjects: list[Subject] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def leave_out(self, name: str, reason: str) -> None:
        self.subjects = [subject for subject in self.subjects if subject.name != name]
        self.left_out.setdefault(name, reason)

    def drop_bad_fits(self, spared: list[str]) -> None:
        """Leave out those with a serious finding."""
        for subject in self.subjects:
            if subject.fit and (faults := serious(subject.fit.findings)):
                if subject.name in spared:
                    self.notes.append(f"{subject.name} was kept as asked. {faults[0]}")
                else:
                    self.leave_out(subject.name, faults[0].message)

    def design(self) -> tuple[np.ndarray, list[str]]:
        """A column for each group, then the centred covariates; and the columns' names."""
        rows = [subject.columns for subject in self.subjects]
        members = np.array([[row[self.group_column] == g for g in self.groups] for row in rows])
        if not rows or members.sum(axis=0).min() < 2:
            reasons = "".join(
                f"\n{name} was left out: {why}" for name, why in self.left_out.items()
            )
            raise InputError(
                f"{self.source} needs two groups, of two or more subjects each.{reasons}"
            )
        covariates, names = design_matrix(rows, self.covariates)
        matrix = np.c_[members, covariates - covariates.mean(axis=0)]
        if np.linalg.matrix_rank(matrix) < matrix.shape[1] or len(matrix) <= matrix.shape[1]:
            raise InputError(
                f"In these {len(rows)} subjects, the groups cannot be told apart from "
                f"{', '.join(self.covariates)}. Leave out a covariate."
            )
        return matrix, [*self.groups, *names]


def read_study(options: Namespace) -> Study:
    """From the options of ``fodl0 fixels``. Nothing has been fitted yet."""
    study = Study(options.source, options.group_column, options.covariates)
    (_read_bids if options.source.is_dir() else _read_table)(study, options)
    known = {*study.left_out, *(subject.name for subject in study.subjects)}
    if unknown := {*options.exclude, *options.include} - known:
        raise InputError(f"{study.source} has no {min(unknown)}. It lists {_listed(known)}.")
    for name in options.exclude:
        study.leave_out(name, "It was excluded.")
    for subject in study.subjects:
        for column in (study.group_column, *study.covariates):
            if column not in subject.columns:
                raise InputError(
                    f"{study.source} has no column {column}. It has {_listed(subject.columns)}."
                )
            if subject.columns[column] in UNKNOWN:
                study.leave_out(subject.name, f"Its {column} is not given.")
    found = list(dict.fromkeys(subject.columns[study.group_column] for subject in study.subjects))
    study.groups = options.groups or found
    if len(set(study.groups)) != 2 or not set(study.groups) <= set(found):
        raise InputError(
            f"{study.source} needs two groups, and has {_listed(found) or 'none'}. "
            "Choose them with --group-column and --groups."
        )
    study.subjects = [s for s in study.subjects if s.columns[study.group_column] in study.groups]
    study.drop_bad_fits(options.include)
    study.design()
    return study


def _read_table(study: Study, options: Namespace) -> None:
    """Rows of a name, and a ``fit`` or a ``dwi``. Paths count from the table's folder."""
    table, rows = options.source, read_rows(options.source)
    if options.participants or options.select:
        raise InputError(f"--participants and --select are for a BIDS folder, not for {table}.")
    kind = "fit" if rows and "fit" in rows[0] else "dwi"
    if not all(row.get("name") and row.get(kind) for row in rows):
        raise InputError(f"{table} needs tab-separated columns name, group, and fit or dwi.")
    if len({row.get(study.group_column) for row in rows}) < 2:
        raise InputError(f"{table} needs two groups, in its column {study.group_column}.")
    places = [table.parent / row[kind] for row in rows]
    if len(rows) > min(len({row["name"] for row in rows}), len({p.resolve() for p in places})):
        raise InputError(f"{table} lists a name or a scan twice.")
    for row, place in zip(rows, places, strict=True):
        study.subjects.append(subject := Subject(name := row["name"], row))
        if Path(name).name != name or name == "..":
            raise InputError(f"{table} has the name {name}, which cannot be that of a file.")
        if kind == "dwi":
            mask = table.parent / row["mask"] if row.get("mask", "") not in UNKNOWN else None
            out = options.out / "fits" / name
            subject.request = Request(find_scan(place), out, mask=mask, overwrite=True, label=name)
            check_inputs(subject.request)
        elif len(fits := find_fits(place)) == 1:
            subject.fit = fits[0]
        else:
            raise InputError(f"{place} must hold one finished fit, but holds {len(fits)}.")


def _read_bids(study: Study, options: Namespace) -> None:
    """One fit for each row of ``participants.tsv``."""
    out, fits = options.source, defaultdict(list)
    for fit in find_fits(out):
        if set(options.select) <= set(fit.name.split("_")):
            fits[fit.name.split("_")[0]].append(fit)
    if not fits:
        raise InputError(f"{out} holds no fit with {' '.join(options.select) or 'a BIDS name'}.")
    study.source = options.participants or _find_participants(out, next(iter(fits.values()))[0])
    participants = read_participants(study.source)
    quality = out / "group_quality.tsv"
    states = {_entities(row["scan"]): row for row in read_rows(quality)} if quality.exists() else {}
    for name in [*participants, *sorted(fits.keys() - participants.keys())]:
        if name not in participants or name not in fits:
            study.leave_out(name, "It has no fit." if name in participants else "It is not listed.")
            continue
        fit, *others = fits[name]
        if others and name not in options.exclude:
            raise InputError(
                f"{name} has several fits, which are not independent: "
                f"{_listed(one.name for one in fits[name])}. Choose one with --select."
            )
        study.subjects.append(Subject(name, participants[name], fit))
        state = states.get(_entities(fit.name), {})
        if state and quality.stat().st_mtime < fit.path.stat().st_mtime:
            state = {}  # it has been fitted since
        failure = load_failure(out, Path(fit.record["inputs"]["dwi"]).name.rpartition("_")[0])
        if failure or state.get("status", "fitted") != "fitted":
            study.leave_out(name, failure or state["cause"])
        elif state.get("outlier_measures", "") not in UNKNOWN:
            study.notes.append(
                f"{name} stands out in {state['outlier_measures']}. It was kept, since disease "
                "can do that. If its report shows a fault, pass it to --exclude."
            )


def _find_participants(out: Path, fit: Fit) -> Path:
    """In the output, or in the data set that was fitted, or in the one that that derives from."""
    for folder in (out, *Path(fit.record["inputs"]["dwi"]).parents[2:6], *out.parents[:2]):
        if (folder / "participants.tsv").is_file():
            return folder / "participants.tsv"
    raise InputError(f"No participants.tsv was found for {out}. Pass it with --participants.")


def _entities(name: str) -> frozenset[str]:
    return frozenset(name.split("_")) - {"desc-preproc"}


def _listed(names: Iterable[str]) -> str:
    return ", ".join(sorted(names))
