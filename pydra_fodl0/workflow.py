"""The whole fit as one Pydra workflow. Wiring only."""

from typing import Any

from pydra.compose import workflow

from pydra_fodl0 import tasks
from pydra_fodl0.settings import DEFAULTS, FILES, SETTINGS, Settings
from pydra_fodl0.stages.fields import RESULTS, by_public_name
from pydra_fodl0.stages.options import without_ignored
from pydra_fodl0.stages.plan import feed, stages_of
from pydra_fodl0.stages.stage import REQUIRED
from pydra_fodl0.tasks.define import define_workflow

__all__ = ["Fit"]


def fit(**given: Any) -> Any:
    """From a scan to its fibres. Any warnings given are recorded beside the fit's own."""
    settings = Settings(**{name: given[name] for name in SETTINGS})
    known = given | vars(without_ignored(settings)) | {"settings": settings, "export_folders": []}
    for name, stage in stages_of(settings, strict=given["strict"]):
        inputs = feed(stage, by_public_name(stage.inputs(by_role=True)), known, settings.method)
        chunks = inputs.pop("chunk", None)
        task = getattr(tasks, stage.task)(**inputs, code_version=given["code_version"])
        if stage.takes("chunk"):
            task = task.split(chunk=chunks).combine("chunk")
        node = workflow.add(task, name=name)
        known |= {own: getattr(node, p) for p, own in by_public_name(stage.outputs).items()}
    return tuple(known.get(name) for name in RESULTS)


_INPUTS = dict.fromkeys(FILES) | vars(DEFAULTS) | {"dwi": REQUIRED, "warnings": (), "strict": False}
Fit = define_workflow(fit, "Fit", _INPUTS, RESULTS, optional=["report_page"])
