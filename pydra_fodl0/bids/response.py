"""The response level: one response for a study, from all its scans, without fitting them.

Each scan's estimate is kept in a hidden folder until the study's is saved. So a run that was
stopped resumes, and runs that start together share the scans out. They need no lock, since each
would write the same bytes.
"""

import hashlib
import random
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pydra_fodl0.bids.derivatives import describe_dataset
from pydra_fodl0.bids.findings import findings_of, judge_response
from pydra_fodl0.bids.names import STUDY_RESPONSE, BidsScan
from pydra_fodl0.bids.pooling import pool_responses, save_pooled
from pydra_fodl0.bids.requests import check_contents, make_requests
from pydra_fodl0.bids.saved import file_state
from pydra_fodl0.engine import checks
from pydra_fodl0.engine.failures import describe
from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.engine.request import Execution, Request
from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import SERIOUS
from pydra_fodl0.io.read.table.find import used_files
from pydra_fodl0.io.store import versioned
from pydra_fodl0.io.store.formats import load_response
from pydra_fodl0.io.store.voxels import load_notes, load_voxels
from pydra_fodl0.model.compute.threads import available_cores
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.provenance import code_version
from pydra_fodl0.stages.plan import feed, stages_of

_PARTIAL = f".{STUDY_RESPONSE}.partial"


@dataclass(frozen=True)
class _Estimate:
    response: Response
    doubts: list[str]
    """The scan's serious findings."""


def with_study_response(template: Request) -> Request:
    """Give the participant level the study's response, unless the command names another."""
    saved, partial = template.out / STUDY_RESPONSE, template.out / _PARTIAL
    is_begun = partial.exists()  # asked first: the folder goes only once the file is there
    if template.response:
        return template
    if saved.is_symlink() or saved.exists():
        say("", f"using the study's response: {saved}")
        return replace(template, response=saved)
    if is_begun:
        raise InputError(
            f"The response level has begun on {template.out}, and has not finished. Wait for it, "
            f"or run it again. To fit each scan with its own response, delete {partial}."
        )
    return template


def run_response(
    scans: Sequence[BidsScan], template: Request, execution: Execution, *, dry: bool
) -> int:
    """Save the study's response, unless it has one. Returns the exit status."""
    if template.response:
        raise InputError(
            "The response level estimates a response, so it takes no --response. Give that "
            "option to the participant level instead."
        )
    saved, partial = template.out / STUDY_RESPONSE, template.out / _PARTIAL
    before = file_state(saved)
    if before and not template.overwrite:
        return _say_kept(saved, scans)
    requests, faults = make_requests(scans, template)
    if dry:
        return _list_scans(requests, faults)
    describe_dataset(template.out, scans[0].root)
    estimates: dict[str, _Estimate] = {}
    for request in random.sample(requests, len(requests)):  # or runs would all take the same scan
        try:
            if file_state(saved) == before:
                estimates[request.label] = _estimate(request, partial, execution)
        except Exception as error:
            if isinstance(error, OSError | MemoryError) and file_state(saved) == before:
                raise  # no fault of the scan's, so no reason to go without it
            faults[request.label] = error
    try:
        if file_state(saved) != before:
            say("", f"another run has just saved the study's response: {saved}")
        else:
            _save(saved, dict(sorted(estimates.items())), faults)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    if before:
        say("", "Finished scans keep the old response, until they are fitted with --overwrite.")
    return 0


def _say_kept(saved: Path, scans: Sequence[BidsScan]) -> int:
    load_response(saved)
    stored = versioned.load_document(saved, "response")
    seen = {*stored.get("scans", ()), *stored.get("left_out", ())}
    new = sum(scan.name not in seen for scan in scans)
    note = f" It was made without {new} of these {len(scans)} scans." if new else ""
    say("", f"{saved} is kept as it is.{note} Pass --overwrite for a new one.")
    return 0


def _list_scans(requests: Sequence[Request], faults: dict[str, Exception]) -> int:
    for request in requests:
        try:
            check_contents(request)
        except InputError as error:
            faults[request.label] = error
        else:
            print(f"{request.label}: would be read")
    for name in sorted(faults):
        say("error", f"{name}: {describe(faults[name])}")
    return 2 if faults else 0


def _estimate(request: Request, partial: Path, execution: Execution) -> _Estimate:
    """A scan's own response: as some run has left it in `partial`, or else made now."""
    checks.check_inputs(request)
    states = [file_state(path) for path in used_files(request.given, request.settings).values()]
    made_from = repr((code_version(), request.label, request.settings, states))
    path = partial / f"{hashlib.sha256(made_from.encode()).hexdigest()}.json"
    with suppress(InputError):
        return _load_estimate(path)
    say(request.label, "finding the response")
    scratch = execution.work_dir or partial
    for folder in (partial, scratch):
        folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as work:
        stored = _run_stages(request, Path(work), execution.nprocs or available_cores())
    return _load_estimate(versioned.save_document(path, "response", stored))


def _run_stages(request: Request, folder: Path, threads: int) -> dict[str, Any]:
    """The content of the scan's ``response.json``, with the scan's serious findings."""
    known = request.given | vars(request.settings)
    for name, stage in stages_of(request.settings):
        given = feed(stage, {n: n for n in stage.inputs()}, known, request.settings.method)
        known |= stage.run(given, folder=folder, threads=threads)
        if name == "response":
            break
    voxels, response = known["voxels"], known["fitted_response"]
    stored = versioned.load_document(response, "response")
    found = findings_of(load_notes(voxels)) + findings_of(stored)
    found += judge_response(load_response(response), load_voxels(voxels).scheme)
    return stored | {
        "doubts": [finding.message for finding in found if finding.severity == SERIOUS]
    }


def _load_estimate(path: Path) -> _Estimate:
    return _Estimate(load_response(path), versioned.load_document(path, "response")["doubts"])


def _save(saved: Path, estimates: dict[str, _Estimate], errors: dict[str, Exception]) -> None:
    faults = {name: describe(error) for name, error in errors.items()}
    if not estimates:
        causes = "".join(f"\n{name}: {cause}" for name, cause in sorted(faults.items()))
        raise InputError(f"No scan gave a response, so none was saved.{causes}")
    faults |= {name: one.doubts[0] for name, one in estimates.items() if one.doubts}
    pooled = pool_responses({name: one.response for name, one in estimates.items()}, faults)
    save_pooled(saved, pooled)
    for name, cause in pooled.left_out.items():
        say("warning", f"{name} was left out. {cause}")
    for warning in pooled.warnings:
        say("warning", warning)
    say("", f"{len(pooled.used)} averaged, {len(pooled.left_out)} left out: {saved}")
