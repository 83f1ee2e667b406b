"""The study's table: one row for each condition, method and group of voxels."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from study.records import ALL, Row

_KEYS = ("part", "condition", "method", "group")


class NotRunError(LookupError):
    """A result was asked for that this run does not have."""


class Results:
    """Look-ups in the rows."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self._rows = {tuple(row[key] for key in _KEYS): row for row in rows}

    def row(self, part: str, condition: str, method: str, group: str = ALL) -> Row:
        """Raises `NotRunError` if there is none."""
        if (key := (part, condition, method, group)) not in self._rows:
            raise NotRunError(key)
        return self._rows[key]

    def value(self, part: str, condition: str, method: str, column: str, group: str = ALL) -> float:
        """One cell, in double precision. What was not measured is NaN."""
        value = self._rows.get((part, condition, method, group), {}).get(column)
        return math.nan if value is None else float(value)

    def distinct(self, key: str, **fixed: str) -> list[str]:
        """The values that one key takes, in order, in the rows with the `fixed` values."""
        rows = (row for row in self._rows.values() if all(row[k] == v for k, v in fixed.items()))
        return list(dict.fromkeys(row[key] for row in rows))

    def save(self, path: Path) -> None:
        """Write tab-separated values, with ``n/a`` for what does not apply."""
        rows = [{k: _cell(v) for k, v in r.items() if not np.ndim(v)} for r in self._rows.values()]
        columns = dict.fromkeys([*_KEYS, *(column for row in rows for column in row)])
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, columns, "n/a", delimiter="\t", lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)


def _cell(value: object) -> object:
    if isinstance(value, float | np.floating):
        return "n/a" if math.isnan(value) else f"{value:.5g}"
    return "n/a" if value is None else value
