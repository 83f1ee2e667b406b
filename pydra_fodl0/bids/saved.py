"""What earlier runs have left of a scan: its result, and the cause of its last failure."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydra_fodl0.bids.names import STUDY_RESPONSE, BidsScan
from pydra_fodl0.engine.failures import describe
from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.engine.request import Request
from pydra_fodl0.engine.results.damage import is_damaged
from pydra_fodl0.engine.results.existing import follow, load_record
from pydra_fodl0.errors import InputError
from pydra_fodl0.io.names import RECORD
from pydra_fodl0.io.read.source import state_of
from pydra_fodl0.io.read.table.find import tables_of
from pydra_fodl0.io.store import versioned
from pydra_fodl0.provenance import file_digest


def lost_files(record: Mapping[str, Any], folder: Path) -> list[str]:
    """The files of a result that are gone from its folder, or cut short."""
    return [name for name in record["files"].values() if is_damaged(folder / name)]


def shared_inputs(record: Mapping[str, Any], scan: BidsScan, out: Path) -> dict[str, Path]:
    """Where the response and the noise map that a fit was given are now, by role."""
    roles = record["inputs"].keys() & {"response", "sigma_map"}
    paths = {role: Path(record["inputs"][role]) for role in roles}
    if "folder" in record:  # `load_record` has followed them
        return paths
    # Before 0.3 a record did not say where it was written. Its scan shows where the study went.
    moved = {role: follow(paths[role], Path(record["inputs"]["dwi"]), scan.dwi) for role in roles}
    own = out / STUDY_RESPONSE
    return {r: own if p.name == own.name and own.exists() else p for r, p in moved.items()}


def scan_of(path: Path, out: Path, scans: Sequence[BidsScan]) -> BidsScan:
    """The scan that the record at `path` is of. `scans` are others of the present data set."""
    record, folder = load_record(path), path.parent.relative_to(out)
    inputs = [Path(name) for name in record["inputs"].values()]
    dwi = Path(record["inputs"]["dwi"])
    records = ((scan, out / scan.folder / scan.output_name(RECORD)) for scan in scans)
    if "folder" not in record and (peer := next((r for r in records if r[1].exists()), None)):
        was, now = Path(load_record(peer[1])["inputs"]["dwi"]), peer[0].dwi
        was, now = (p.parents[len(peer[0].folder.parts)] for p in (was, now))
        dwi, *inputs = (
            now / p.relative_to(was) if was in p.parents else follow(p, was, now)
            for p in (dwi, *inputs)
        )
    return BidsScan(dwi.parents[len(folder.parts)], dwi, tuple(inputs))


def changed_inputs(
    record: Mapping[str, Any], request: Request, digest: Callable[[Path], str | None] = file_digest
) -> list[str]:
    """How the scan's files differ from those that were fitted, as clauses.

    `digest` may give None for a file that it cannot see, which then counts as unchanged.
    """
    settings = record["settings"]
    tables = tables_of(request.given, settings["bvec_frame"])
    now = {"dwi": request.dwi, "mask": request.mask}
    now |= {"bval": tables.bval, "bvec": tables.bvec, "grad": tables.grad}
    changes = []
    for role, path in now.items():
        before = record["digests"].get(role)
        if path and not before:
            changes.append(f"{path.name} was not used")
        elif before and not path:
            changes.append(f"{Path(record['inputs'][role]).name} no longer applies")
        elif path and digest(path) not in (before, None):
            changes.append(f"{path.name} has changed")
    if not changes and tables.frame != record["gradient_frame"]:
        changes.append(
            f"the table was read in the {record['gradient_frame']} frame, and is now known to be "
            f"in the {tables.frame} frame"
        )
    return changes


def file_state(path: Path) -> str:
    """Text that changes whenever a file does, and is empty if there is no such file."""
    try:
        return " ".join(map(str, state_of(path)[1:]))  # a device's number differs between nodes
    except OSError:
        return ""


def note_outcome(out: Path, name: str, error: Exception | None) -> None:
    """Save the cause of a scan's failure, or forget it now that the scan has a result."""
    path = _failure_path(out, name)
    try:
        if error:
            path.parent.mkdir(exist_ok=True)
            fields = {"scan": name, "bad_input": isinstance(error, InputError)}
            versioned.save_document(path, "failure", fields | {"cause": describe(error)})
        elif os.path.lexists(path):
            path.unlink(missing_ok=True)
    except OSError as fault:
        say("warning", f"{path} cannot be changed ({fault.strerror}), so it may mislead.")


def load_failure(out: Path, name: str) -> str | None:
    """Why the last run on a scan failed, if it did."""
    path = _failure_path(out, name)
    if not os.path.lexists(path):
        return None
    with suppress(InputError), versioned.reading(path, "failure"):
        return str(versioned.load_document(path, "failure")["cause"])
    return f"The last run failed, and {path} cannot be read."


def _failure_path(out: Path, name: str) -> Path:
    return out / "logs" / f"{name.replace('/', '_')}_failure.json"
