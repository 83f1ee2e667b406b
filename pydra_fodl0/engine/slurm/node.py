"""What a Slurm job does on its compute node. It starts in a folder that holds a Pydra job."""

import sys
from pathlib import Path

from pydra.engine.job import Job, load_job
from pydra.engine.result import save
from pydra.workers.debug import DebugWorker

from pydra_fodl0.engine.slurm.orphans import DONE
from pydra_fodl0.tasks import Reconstruct

JOB = "_job.pklz"


def main(action: str) -> None:
    """``run`` or ``rerun`` the job, or ``prepare`` a fit: run it unless it splits into chunks."""
    folder = Path.cwd()
    job = load_job(folder / JOB)
    job.submitter.worker = DebugWorker()
    chunks = _run_up_to_chunks(job) if action == "prepare" else []
    for index, chunk in enumerate(chunks):
        save(folder, job=chunk, name_prefix=f"chunk{index}")
    if not chunks:
        job.run(rerun=action == "rerun")
    (folder / DONE).touch()


def chunk_files(folder: Path) -> list[Path]:
    """The Pydra jobs that ``prepare`` left for other nodes."""
    return sorted(folder.glob(f"chunk*{JOB}"))


def _run_up_to_chunks(fit: Job) -> list[Job]:
    """Run the workflow's tasks until only chunks can run. A lone chunk is not worth a wait."""
    graph = fit.task.construct().execution_graph(submitter=fit.submitter)
    while ready := fit.submitter.get_runnable_tasks(graph):
        others = [job for job in ready if not isinstance(job.task, Reconstruct)]
        if not others:
            chunks = [job for job in ready if not job.done]
            return chunks if len(chunks) > 1 else []
        for job in others:
            job.run()
    return []


if __name__ == "__main__":
    main(sys.argv[1])
