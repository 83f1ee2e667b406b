"""What our tasks do differently from Pydra's own, to keep a cache honest and cheap."""

import hashlib
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

from pydra.compose import python, workflow
from pydra.engine.job import Job
from pydra.engine.state import State
from pydra.engine.workflow import Workflow
from pydra.utils import asdict
from pydra.utils.hash import register_serializer

from pydra_fodl0.errors import InputError
from pydra_fodl0.provenance import code_version
from pydra_fodl0.stages.identity import identify, is_file, tables_for
from pydra_fodl0.tasks import journal, manifest
from pydra_fodl0.tasks.environment import environment, place_hash_cache

CODE_VERSION = code_version()

Job._etelemetry_checked = True  # or the first Submitter would look online for a newer Pydra
place_hash_cache()


class _Identified:
    """A task whose place in the cache follows from the present contents of its inputs."""

    __slots__ = ()

    def __attrs_post_init__(self) -> None:
        if getattr(self, "dwi", None):
            _warn_of_hidden_tables(asdict(self))

    def _compute_hashes(self) -> tuple[str, dict[str, str]]:
        identities = identify(asdict(self))
        return hashlib.sha256(repr(identities).encode()).hexdigest()[:32], identities


class StageTask(_Identified, python.Task):
    """Notes its times in the journal, and its files in a manifest."""

    def _run(self, job: Job, rerun: bool = True) -> None:
        with journal.timed(job.cache_dir, job.name):
            python.Task._run(self, job, rerun)
        if self._checksum != job.checksum:
            raise InputError(
                f"An input of {self} changed while it was being read. Run again once it is whole."
            )
        manifest.write(job.cache_dir, CODE_VERSION)


class WiringTask(_Identified, workflow.Task):
    """A workflow of our tasks."""

    def construct(self) -> Workflow:
        """Wire the graph with its files held back, or Pydra would hash each of them again."""
        files = {name: value for name, value in asdict(self).items() if is_file(value)}
        with environment(PYDRA_HASH_CACHE=tempfile.gettempdir()):  # make no folder at home
            graph = Workflow.construct(self, dont_cache=True, lazy=list(files))
        for name, file in files.items():
            setattr(graph.inputs, name, file)
        return graph


@register_serializer(StageTask)
@register_serializer(WiringTask)
def _serialise(task: Any, cache: Any) -> Iterator[bytes]:
    """A task as the input of a workflow, such as the one that Pydra wraps around a split."""
    yield repr([task._splitter, task._combiner, task._container_ndim]).encode()
    for inputs in _inputs_of_each_job(task):
        yield repr(identify(inputs)).encode()


def _inputs_of_each_job(task: Any) -> list[dict[str, Any]]:
    inputs = asdict(task)
    if not task._splitter:
        return [inputs]
    state = State("job", deepcopy(task._splitter), container_ndim=deepcopy(task._container_ndim))
    state.prepare_states({f"job.{name}": value for name, value in inputs.items()})
    return [inputs | {n[len("job.") :]: v for n, v in job.items()} for job in state.states_val]


def _warn_of_hidden_tables(inputs: dict[str, Any]) -> None:
    """Pydra returns a user's workflow by its inputs alone, without a look at the tasks in it."""
    try:
        outer = workflow.this().inputs
    except RuntimeError:  # none is being wired
        return
    if any(isinstance(value, _Identified) for value in (outer, *asdict(outer).values())):
        return
    scans = inputs["dwi"] if isinstance(inputs["dwi"], list) else [inputs["dwi"]]
    for scan in filter(is_file, scans[:1]):
        if hidden := _hidden_tables(inputs | {"dwi": scan}):
            warnings.warn(
                f"{hidden[0]} was found beside the scan, so Pydra will return the cached result of "
                f"{type(outer).__name__} even after that table is changed. Give the tables as "
                "inputs of that workflow, or type its scan as fileformats' NiftiGzBvec.",
                stacklevel=4,
            )


def _hidden_tables(inputs: dict[str, Any]) -> list[Path]:
    """The tables that are neither given nor part of the scan's own set of files."""
    given = {role: inputs[role] for role in ("bval", "bvec", "grad") if inputs[role] is not None}
    with suppress(InputError):
        if all(map(is_file, given.values())):
            found = [path for role, path in tables_for(inputs).items() if role not in given]
            return [path for path in filter(is_file, found) if path not in inputs["dwi"].fspaths]
    return []
