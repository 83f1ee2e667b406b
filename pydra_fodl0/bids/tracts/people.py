"""What a data set says of each scan's participant, and who the controls are."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pydra_fodl0.bids.names import BidsScan
from pydra_fodl0.bids.participants import UNKNOWN, design_matrix, read_participants, read_rows
from pydra_fodl0.errors import InputError

_KEYS = ("participant_id", "session_id")


@dataclass(frozen=True)
class People:
    """``participants.tsv`` and the ``sessions.tsv`` files, with the user's choices among them."""

    rows: dict[tuple[str, str | None], dict[str, str]]
    """By participant and session, which is None in ``participants.tsv``. No value is unknown."""
    columns: list[str]
    controls: set[str]
    covariates: list[str]

    def of(self, scan: BidsScan) -> dict[str, str]:
        """A session's value, such as the age then, replaces the participant's."""
        own = (self.rows.get((scan.participant, session), {}) for session in (None, scan.session))
        return next(own) | next(own)

    def design(self, scans: Sequence[BidsScan]) -> np.ndarray:
        """(scans, k) covariates. A scan that lacks one has NaN."""
        rows = [self.of(scan) for scan in scans]
        whole = [index for index, row in enumerate(rows) if row.keys() >= set(self.covariates)]
        found = design_matrix([rows[index] for index in whole], self.covariates)[0]
        matrix = np.full((len(scans), 1 + found.shape[1]), np.nan)
        matrix[whole] = np.c_[np.zeros(len(whole)), found]  # or there may be no column for NaN
        return matrix


def read_people(root: Path, controls: Sequence[str], covariates: Sequence[str]) -> People:
    """`controls` are labels, or ``COLUMN=VALUE``. Raises `InputError` for one that names nobody."""
    path = root / "participants.tsv"
    listed = read_participants(path) if path.exists() else {}
    rows: dict[tuple[str, str | None], dict[str, str]] = {(n, None): r for n, r in listed.items()}
    for table in sorted(root.glob("sub-*/sub-*_sessions.tsv")):
        rows |= {(table.parent.name, row.get("session_id", "")): row for row in read_rows(table)}
    columns = [name for name in {key: 0 for r in rows.values() for key in r} if name not in _KEYS]

    def check(column: str, among: Sequence[str]) -> None:
        if column not in among:
            has = f"has only {', '.join(among)}" if among else "is missing or has no columns"
            raise InputError(f"The column {column} is needed, but {path} {has}.")

    chosen: set[str] = set()
    for word in controls:
        column, is_test, value = word.partition("=")
        if is_test:
            check(column, list(next(iter(listed.values()), ())))
            found = {name for name, row in listed.items() if row[column] == value}
            values = ", ".join(sorted({row[column] for row in listed.values()})[:10])
            fault = f"Nobody in {path} has {column} = {value}. Its values are {values}."
        else:
            name = "sub-" + word.removeprefix("sub-")
            found = {name} if name in listed or (root / name).is_dir() else set()
            fault = f"{root} has no {name}. Give --controls labels, or COLUMN=VALUE."
        if not found:
            raise InputError(fault)
        chosen |= found
    rows = {key: {c: row[c] for c in row if row[c] not in UNKNOWN} for key, row in rows.items()}
    for column in covariates:
        check(column, columns)
        design_matrix([row for row in rows.values() if column in row], [column])
    return People(rows, columns, chosen, list(dict.fromkeys(covariates)))
