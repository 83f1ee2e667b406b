"""From the description of a stage to its Pydra task."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fileformats.application import Json
from fileformats.generic import Directory, File
from fileformats.medimage import Nifti, NiftiGz
from fileformats.text import TextFile
from pydra.compose import python, workflow
from pydra.utils.typing import StateArray

from pydra_fodl0.io.read.table.folders import find_scan
from pydra_fodl0.io.store.voxels import load_voxels
from pydra_fodl0.stages.fields import FIELDS, by_public_name
from pydra_fodl0.stages.plan import ALL_STAGES
from pydra_fodl0.stages.stage import REQUIRED
from pydra_fodl0.tasks import journal
from pydra_fodl0.tasks.base import CODE_VERSION, StageTask, WiringTask
from pydra_fodl0.tasks.environment import threads

_OUTPUT_TYPES = {
    "image": NiftiGz,
    "json": Json,
    "text": TextFile,
    "file": File,
    "files": list[File],
    "store": Directory,
    "folder": Directory,
    "folders": list[Directory],
}
# An image that is not what its name says still gets in, so that the reader can judge it.
_INPUT_TYPES = _OUTPUT_TYPES | {"image": NiftiGz | Nifti | File}


@dataclass(frozen=True)
class _Call:
    """A task's function: runs the stage of this name in the current directory."""

    stage: str

    def __call__(self, **inputs: Any) -> Any:
        stage, folder = ALL_STAGES[self.stage], Path.cwd()
        given = {n: inputs[p] for p, n in by_public_name(stage.inputs(by_role=True)).items()}
        if stage.takes("progress"):
            first = given["chunk"][0] if given["chunk"] else 0
            journal.note(folder, first=first, total=len(load_voxels(Path(given["voxels"]))))
        made = stage.run(
            given,
            folder=folder,
            threads=threads(),
            progress=lambda count: journal.note(folder, done=int(count)),
        )
        return tuple(made.values()) if len(made) > 1 else made[stage.outputs[0]]


def define_task(name: str) -> Any:
    """The task class of a stage."""
    stage = ALL_STAGES[name]
    call = _Call(name)
    fields = _fields(python, stage.inputs(by_role=True), stage.outputs)
    task = python.define(call, name=stage.task, bases=[StageTask], **fields)
    return _placed(task, "pydra_fodl0.tasks", stage.help)


def define_workflow(
    function: Callable[..., Any],
    name: str,
    inputs: Mapping[str, Any],
    outputs: Collection[str],
    optional: Collection[str],
) -> Any:
    """The task class of a function that wires tasks. It may give None for `optional` outputs."""
    fields = _fields(workflow, inputs, outputs, optional)
    task = workflow.define(function, name=name, bases=[WiringTask], **fields)
    return _placed(task, function.__module__, function.__doc__)


def _fields(
    compose: Any,
    inputs: Mapping[str, Any],
    outputs: Collection[str],
    optional: Collection[str] = (),
) -> dict[str, Any]:
    """Pydra's fields, from the default of each input and the name of each output."""
    args, outs = {}, {}
    for public, name in by_public_name(inputs).items():
        field, default = FIELDS[name], inputs[name]
        kind = _INPUT_TYPES.get(field.kind, field.kind)
        known = {} if default is REQUIRED else {"default": default}
        known |= {"converter": _scan_of} if name == "dwi" else {}
        args[public] = compose.arg(
            type=kind | None if default is None else kind, help=field.help, **known
        )
    args["code_version"] = compose.arg(
        type=str, default=CODE_VERSION, help="cached results of any other version are not used"
    )
    for public, name in by_public_name(outputs).items():
        field = FIELDS[name]
        kind = _OUTPUT_TYPES.get(field.kind, field.kind)
        if field.is_optional or name in optional:
            outs[public] = compose.out(type=kind | None, help=field.help, default=None)
        else:
            outs[public] = compose.out(type=kind, help=field.help)
    return {"inputs": args, "outputs": outs}


def _scan_of(dwi: Any) -> Any:
    """A folder gives way to its scan, so that the task is identified by the right file."""
    if isinstance(dwi, StateArray):
        return StateArray(map(_scan_of, dwi))
    is_path = isinstance(dwi, str | os.PathLike)
    return scan if is_path and (scan := find_scan(dwi)) != Path(dwi) else dwi


def _placed(task: Any, module: str, text: str | None) -> Any:
    """Give the classes their import path, so that they are pickled by name, not by value."""
    task.__module__ = task.Outputs.__module__ = module
    task.Outputs.__qualname__ = f"{task.__name__}.Outputs"
    task.__doc__ = text
    return task
