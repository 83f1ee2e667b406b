"""``participants.tsv``: reading it, and its columns as covariates."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from pydra_fodl0.errors import InputError

ABSENT = "n/a"
_ID = "participant_id"
_NO_VALUE = ("", ABSENT, "na", "nan")  # as BIDS, R and pandas write it


def read_participants(path: Path, key: str = _ID) -> dict[str, dict[str, str]]:
    """Each participant's other columns, by ``sub-`` label. A missing value is `ABSENT`.

    With ``session_id`` as `key`, the same of a participant's ``sessions.tsv``.
    """
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            lines = [[cell.strip() for cell in line] for line in csv.reader(file, delimiter="\t")]
    except (OSError, UnicodeError, csv.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not a table in UTF-8"
        raise InputError(f"{path} cannot be read: {cause}.") from None
    header, *lines = [line for line in lines if any(line)] or [[]]
    if key not in header or len(set(header)) < len(header):
        raise InputError(
            f"{path} must begin with a line of distinct column names, parted by tabs, and one of "
            f"them must be {key}."
        )
    prefix, rows = "sub-" if key == _ID else "ses-", {}
    for line in lines:
        if len(line) != len(header):
            raise InputError(
                f"{path} has {len(header)} columns, but its line for {line[0]} has {len(line)}. "
                f"Write {ABSENT} for a missing value."
            )
        cells = (ABSENT if cell.lower() in _NO_VALUE else cell for cell in line)
        row = dict(zip(header, cells, strict=True))
        label = prefix + row.pop(key).removeprefix(prefix)
        if label in rows:
            raise InputError(f"{path} lists {label} twice. Keep one line for it.")
        rows[label] = row
    return rows


def design_matrix(
    rows: Sequence[Mapping[str, str]], columns: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """(n, k) centred covariates, with NaN where a row has no value, and their k names.

    A column of numbers stays one column. One of text gets an indicator, named ``column=level``,
    for each level but the first in the alphabet.
    """
    found: dict[str, list[float]] = {}
    for column in dict.fromkeys(columns):
        if not any(column in row for row in rows):
            known = ", ".join(dict.fromkeys(name for row in rows for name in row)) or "none"
            raise InputError(f"participants.tsv has no column {column}. It has: {known}.")
        cells = [row.get(column, ABSENT) for row in rows]
        levels = sorted(set(cells) - {ABSENT})
        words = [level for level in levels if not math.isfinite(_number(level))]
        if not levels:
            raise InputError(f"participants.tsv has no value of {column} for these participants.")
        if not words:
            found[column] = [_number(cell) for cell in cells]
        elif len(words) < len(levels) - 1:
            raise InputError(
                f"The column {column} of participants.tsv holds numbers, but also {words[0]!r}. "
                f"Make that a number, or {ABSENT}."
            )
        for level in levels[1:] if words else ():
            found[f"{column}={level}"] = [math.nan if c == ABSENT else c == level for c in cells]
    matrix = np.array(list(found.values()), float).reshape(len(found), len(rows)).T
    return matrix - np.nanmean(matrix, axis=0), list(found)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
