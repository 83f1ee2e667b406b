"""The whole fit as one Nipype workflow. Wiring only."""

from functools import partial
from pathlib import Path

from nipype import IdentityInterface, MapNode, Node, Workflow

from pydra_fodl0.interfaces.base import INTERFACES, define_interface
from pydra_fodl0.interfaces.memory import PROCESS_GB, ScanMemory
from pydra_fodl0.settings import DEFAULTS, FILES, Settings
from pydra_fodl0.stages.fields import RESULTS, by_public_name
from pydra_fodl0.stages.options import without_ignored
from pydra_fodl0.stages.plan import feed, stages_of
from pydra_fodl0.stages.stage import Stage


def init_fodl0_wf(
    settings: Settings = DEFAULTS,
    *,
    name: str = "fodl0_wf",
    num_threads: int = 1,
    strict: bool = False,
) -> Workflow:
    """A workflow from ``inputnode.dwi`` to ``outputnode.peaks``, ``outputnode.fod`` and the rest.

    Outputs that the settings do not ask for stay undefined. Each node may use `num_threads`,
    and claims memory for the size of its scan. With `strict`, a serious finding fails the workflow
    once the outputs are written.
    """
    workflow = Workflow(name)
    options = vars(without_ignored(settings)) | {"settings": settings}
    options = {option: value for option, value in options.items() if value is not None}
    inputnode = Node(IdentityInterface(list(FILES)), name="inputnode")
    sources = {role: (inputnode, role) for role in FILES}
    steps = [(node, INTERFACES[stage.task]) for node, stage in stages_of(settings, strict=strict)]
    for step, define in [("inputs", _ListInputs), *steps]:
        stage = define.stage
        interface = define(**feed(stage, define.fields, options, settings.method))
        if stage.takes("threads"):
            interface.inputs.num_threads = num_threads
        kind = partial(MapNode, iterfield="chunk") if stage.takes("chunk") else Node
        node = kind(interface, name=step, mem_gb=PROCESS_GB)
        node.ram_estimator = ScanMemory(interface)
        # Nipype would delete what goes only to the outputnode.
        node.config = {"execution": {"remove_unnecessary_outputs": False}}
        for field, source in feed(stage, define.fields, sources, settings.method).items():
            workflow.connect(*source, node, field)
        sources |= {own: (node, public) for public, own in by_public_name(stage.outputs).items()}
    results = by_public_name(RESULTS)
    outputnode = Node(IdentityInterface(list(results)), name="outputnode")
    for public, own in results.items():
        if own in sources:
            workflow.connect(*sources[own], outputnode, public)
    return workflow


def _list_inputs(inputs: dict[str, Path | None]) -> tuple[Path | None, dict[str, str]]:
    """List the user's files for ``fit.json``."""
    return inputs["dwi"], {role: str(path) for role, path in inputs.items() if path}


_ListInputs = define_interface(
    Stage("_ListInputs", _list_inputs, ("dwi", "inputs")), __name__, by_role=True
)
