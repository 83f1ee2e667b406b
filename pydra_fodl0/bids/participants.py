"""``participants.tsv``, and its columns as covariates."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.read.source import unreadable

UNKNOWN = ("", "n/a", "N/A", "NA", "NaN", "nan")


def read_rows(path: Path) -> list[dict[str, str]]:
    """The rows of a tab-separated table, by the names in its first line."""
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file, delimiter="\t", restval=""))
    except OSError as error:
        raise unreadable(path, error) from None
    except (UnicodeError, csv.Error):
        raise InputError(f"{path} is no table. Save it as tab-separated UTF-8 text.") from None
    return [{key.strip(): text.strip() for key, text in row.items() if key} for row in rows]


def read_participants(path: Path) -> dict[str, dict[str, str]]:
    """Each participant's row, by a name such as ``sub-01``."""
    participants: dict[str, dict[str, str]] = {}
    for row in read_rows(path):
        if "participant_id" not in row:
            raise InputError(f"{path} has no column participant_id. Are its columns tab-separated?")
        name = "sub-" + row["participant_id"].removeprefix("sub-")
        if name in participants:
            raise InputError(f"{path} lists {name} twice. Keep one row for each participant.")
        if row["participant_id"]:
            participants[name] = row
    return participants


def design_matrix(
    rows: Sequence[Mapping[str, str]], columns: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """(rows, k) covariates, not centred, and their names. No value may be `UNKNOWN`.

    A column of numbers gives one covariate. One of words gives an indicator for each word but
    the first in the alphabet.
    """
    found: dict[str, Sequence[float]] = {}
    for column in columns:
        texts = [row[column] for row in rows]
        words = sorted({text for text in texts if not _is_number(text)})
        if not words:
            found[column] = [float(text) for text in texts]
        elif len(words) < len(set(texts)):
            raise InputError(
                f"The column {column} has numbers, but also {words[0]!r}. Make that a number, or "
                "n/a if it is not known."
            )
        else:
            found |= {f"{column}={word}": [text == word for text in texts] for word in words[1:]}
    return np.array([*found.values()], float).reshape(len(found), len(rows)).T, list(found)


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False
