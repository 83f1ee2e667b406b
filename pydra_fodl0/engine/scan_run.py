"""One scan's way from a request to a published result."""

import time
from contextlib import ExitStack, chdir
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pydra.engine.job import Job
from pydra.utils import asdict as task_fields

from pydra_fodl0.engine import cache, checks, folders
from pydra_fodl0.engine.failures import real_cause
from pydra_fodl0.engine.progress import timings
from pydra_fodl0.engine.progress.display import Progress
from pydra_fodl0.engine.request import Request
from pydra_fodl0.engine.results import existing, publish
from pydra_fodl0.engine.workers import ScanSubmitter, WorkerPool
from pydra_fodl0.findings import INFO, Finding, as_record, findings_of, tagged
from pydra_fodl0.io.store.versioned import load_document
from pydra_fodl0.stages.exports import files_in
from pydra_fodl0.stages.fields import FOR_MRTRIX
from pydra_fodl0.stages.plan import stages_of
from pydra_fodl0.tasks import journal
from pydra_fodl0.tracts.names import RECORD as TRACTS_RECORD
from pydra_fodl0.workflow import Fit


async def run_scan(
    request: Request, work_dir: Path | None, pool: WorkerPool, held: ExitStack, began: float
) -> dict[str, Any]:
    """Check, fit and publish. The caller releases what is `held` once no task can still run."""
    checks.check_inputs(request)
    staging = held.enter_context(publish.reserve(request.record))
    request, added = existing.with_added_exports(request)
    checks.check_outputs(request)
    root = cache.locate(work_dir or staging, request.dwi)
    advice = "choose another work folder with -w"
    held.enter_context(folders.claim(root, shown=work_dir or request.out, advice=advice))
    cache.prepare(root)
    digests = existing.digests(request)
    warnings = tuple(map(tagged, request.warnings))
    fit = Fit(**request.given, **asdict(request.settings), warnings=warnings)
    outputs = await _submit(fit, root, pool, request.label)
    record = load_document(Path(outputs.summary), "fit")
    files = publish.gather(request, _files(outputs))
    record |= {"folder": str(request.out), "digests": digests, "files": files}
    record |= {existing.ADDED: added} if added else {}
    renamed = [
        Finding("output-renamed", INFO, f"{wanted} is an input, so that output is named {name}.")
        for usual, name in files.items()
        if name != (wanted := request.rename(usual))
    ]
    record |= as_record([*findings_of(record), *renamed])
    stages = dict(stages_of(request.settings))
    record["timings"] = timings.account(journal.read(root), stages, time.time() - began)
    publish.publish(request, record)
    if (request.out / request.rename(TRACTS_RECORD)).exists():
        from pydra_fodl0.engine.results.added_tracts import warn_if_outdated  # slow to import

        warn_if_outdated(request.record)
    return record


async def _submit(fit: Any, root: Path, pool: WorkerPool, label: str) -> Any:
    """The workflow's outputs, or else the real cause of its failure."""
    job = Job(fit, submitter=ScanSubmitter(root, pool.worker), name="main")
    progress = Progress(root, label, beside=pool.scans - 1)
    try:
        if pool.worker.is_async:
            await pool.worker.submit(job)
        else:
            with chdir("."):  # on a full disk, Pydra fails before it changes back
                pool.worker.run(job)
    except Exception as error:
        raise real_cause(error, root) from None
    finally:
        progress.close()
    return job.result().outputs


def _files(outputs: Any) -> dict[str, Path]:
    """The workflow's files by usual name, without the record."""
    values = task_fields(outputs)
    exports = [Path(folder) for folder in values.pop("exports")]
    files = [Path(values[n]) for n in values if values[n] and n not in ("summary", *FOR_MRTRIX)]
    return {file.name: file for file in files} | files_in(exports)
