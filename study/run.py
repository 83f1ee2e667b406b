"""Running conditions, with every scan and every result kept in the work folder.

A result of ours is kept under a digest of the package and the study, so any change makes it anew.
Scans and the peers' results take far longer and outlive such a change: they are kept under their
description and the peers' releases. Several runs may share one work folder.
"""

import hashlib
import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from threadpoolctl import threadpool_limits

import pydra_fodl0
from study import mrtrix, ours
from study.conditions import Condition
from study.records import ALL, OURS, Folders, Row, Scan

_STUDY = Path(__file__).parent
_ONLY_REPORTING = ("pages", "bounds.py", "results.py", "__main__.py")
_APART = ("slips.py", "planting.py", "tracts.py")  # these have commands of their own


def run_conditions(
    conditions: Sequence[Condition], folders: Folders, *, only: str | None = None, nprocs: int = 1
) -> list[Row]:
    """The rows of every method in every condition, each printed as it arrives.

    With `only` as ``ours`` or ``peers``, the other side gives just what is already kept.
    """
    jobs = [(c, method) for c in conditions for method in (*c.methods, *c.peers)]
    attempt, rows = partial(_attempt, folders=folders, only=only), []
    _our_digest()  # now, in case a file is edited during the run
    with ProcessPoolExecutor(nprocs) if nprocs > 1 else nullcontext() as pool:
        found = (pool.map if pool else map)(attempt, jobs)
        for (condition, _), own in zip(jobs, found, strict=True):
            rows += [{"part": condition.part, "condition": condition.name} | row for row in own]
            for row in own:
                print(_described(condition, row), flush=True)
    return rows


def scans_of(condition: Condition, folders: Folders) -> dict[str, Scan]:
    """The condition's scans by name."""
    path = folders.work / "scans" / _digest(condition.source, mrtrix.version())
    return _kept(path, lambda: condition.source.build(folders))


def _attempt(job: tuple[Condition, str], folders: Folders, only: str | None) -> list[Row]:
    condition, method = job
    side = "peers" if method in condition.peers else "ours"
    code = (mrtrix.version(), version("dipy")) if side == "peers" else _our_digest()
    path = folders.work / side / _digest(condition.source, condition.trial, method, code)
    if only not in (None, side) and not path.exists():
        return []
    with threadpool_limits(1):
        return _kept(path, lambda: list(_rows(condition, method, folders)))


def _rows(condition: Condition, method: str, folders: Folders) -> Iterator[Row]:
    scans, start = scans_of(condition, folders), _cpu_seconds()
    term = method.removeprefix(ours.WITHOUT)
    with nullcontext() if term == method else ours.without(term):
        rows = list(condition.trial.run(scans, method if term == method else OURS, folders))
    rows[0]["cpu_seconds"] = _cpu_seconds() - start
    renamed = {} if term == method else {"method": method}  # the trial took it for the default
    yield from ({"method": method, "group": ALL} | row | renamed for row in rows)


def _cpu_seconds() -> float:
    return time.process_time() + os.times().children_user + os.times().children_system


def _kept(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                path.with_suffix(".part").write_bytes(pickle.dumps(make()))
                path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())


@cache
def _our_digest() -> str:
    study = [
        p
        for p in _STUDY.rglob("*.py")
        if p.relative_to(_STUDY).parts[0] not in _ONLY_REPORTING + _APART
    ]
    files = *sorted(Path(pydra_fodl0.__file__).parent.rglob("*.py")), *sorted(study)
    return _digest(mrtrix.version(), *(path.read_bytes() for path in files))


def _digest(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def _described(condition: Condition, row: Row) -> str:
    scores = (
        f"{name} {value:.3g}"
        for name, value in row.items()
        if isinstance(value, float | np.floating) and np.isfinite(value) and "found_" not in name
    )
    place = condition.part, condition.name, row["method"], row["group"]
    return f"{' | '.join(place)}: {', '.join(scores)}"
