"""The participant level: fit each scan that is not finished, and list the failures."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pydra_fodl0.bids import saved
from pydra_fodl0.bids.derivatives import describe_dataset
from pydra_fodl0.bids.findings import findings_of
from pydra_fodl0.bids.names import BidsScan
from pydra_fodl0.bids.requests import check_contents, make_requests
from pydra_fodl0.engine import checks
from pydra_fodl0.engine.failures import describe
from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.engine.request import Execution, Outcome, Request
from pydra_fodl0.engine.results import existing
from pydra_fodl0.engine.runner import run_fits, strict_status
from pydra_fodl0.engine.workers import make_pool
from pydra_fodl0.errors import InputError
from pydra_fodl0.io.names import RECORD
from pydra_fodl0.io.read.table.find import tables_of
from pydra_fodl0.provenance import code_version, file_digest

_FINISHED = "already finished, skipped"
_OLDER = (
    "already finished by another version of the software, skipped. Results of different versions "
    "do not compare: --overwrite fits it again."
)


def run_participants(scans: Sequence[BidsScan], template: Request, execution: Execution) -> int:
    """Fit the scans that are not finished. Returns the exit status."""
    make_pool(execution)  # refuses a worker that cannot be had, before anything is written
    out = template.out
    requests, faults = make_requests(scans, template)
    describe_dataset(out, scans[0].root)
    for name, fault in faults.items():
        saved.note_outcome(out, name, fault)
    waiting, skipped = [], 0
    for request in requests:
        try:
            reason = _reason_to_skip(request)
        except InputError as refusal:  # of the command: the scan and its result are as they were
            faults[request.label] = refusal
            continue
        if reason:
            say(request.label, reason)
            saved.note_outcome(out, request.label, None)
            skipped += 1
        else:
            waiting.append(request)

    def note(outcome: Outcome) -> None:
        saved.note_outcome(out, outcome.request.label, outcome.error)

    outcomes = run_fits(waiting, execution, on_outcome=note) if waiting else []
    faults |= {outcome.request.label: outcome.error for outcome in outcomes if outcome.error}
    fitted = sum(not outcome.error for outcome in outcomes)
    say("", f"{fitted} fitted, {skipped} skipped, {len(faults)} failed: {out}")
    return _report(faults)


def list_participants(scans: Sequence[BidsScan], template: Request) -> int:
    """Print what a run would do, having read each input through. Returns the exit status."""
    requests, faults = make_requests(scans, template)
    for request in requests:
        try:
            if not (is_skipped := bool(_reason_to_skip(request))):
                check_contents(request)
                checks.check_outputs(request)
        except InputError as error:
            faults[request.label] = error
        else:
            print(_describe(request, scans[0].root, is_skipped))
    return _report(faults)


def judge_strictly(scans: Sequence[BidsScan], out: Path) -> int:
    """The status under ``--strict``, from every chosen result, whichever run made it."""
    status = 0
    for scan in scans:
        with suppress(InputError):
            record = existing.load_record(out / scan.folder / scan.output_name(RECORD))
            status = max(status, strict_status(findings_of(record), scan.name))
    return status


def _reason_to_skip(request: Request) -> str | None:
    """Raises `InputError` if the fit would replace a result that nobody asked to have replaced."""
    if request.overwrite:
        return None
    if existing.is_finished(request):
        return _FINISHED
    try:
        record = existing.load_record(request.record)
        is_current = not (
            saved.changed_inputs(record, request) or saved.lost_files(record, request.out)
        )
    except (InputError, KeyError):
        return None  # the run will say what is wrong, if anything is
    before = record["digests"].get("response")
    if request.response and before != file_digest(request.response):
        raise InputError(
            f"{request.record} records a result made with {'another' if before else 'its own'} "
            f"response, not with the one now in {request.response}. It was left as it is. Pass "
            "--overwrite to replace it, or choose another output folder."
        )
    checks.check_outputs(request)
    return _OLDER if is_current and record["versions"].get("code") != code_version() else None


def _describe(request: Request, root: Path, is_skipped: bool) -> str:
    tables = tables_of(request.given, request.settings.bvec_frame)
    files = [path.relative_to(root) for path in (tables.grad, tables.bval, tables.bvec) if path]
    lines = [
        f"{request.label}: would be {'skipped' if is_skipped else 'fitted'}",
        *(f"table: {path}" for path in files),
        f"frame: {tables.frame}",
        f"mask: {request.mask.relative_to(root) if request.mask else 'automatic'}",
        *(f"warning: {warning}" for warning in (*request.warnings, *tables.warnings)),
    ]
    return "\n    ".join(lines)


def _report(faults: dict[str, Exception]) -> int:
    """List the failures. The status is 2 if bad input explains them all, and otherwise 1."""
    for label in sorted(faults):
        say("error", f"{label}: {describe(faults[label])}")
    if not faults:
        return 0
    return 2 if all(isinstance(error, InputError) for error in faults.values()) else 1
