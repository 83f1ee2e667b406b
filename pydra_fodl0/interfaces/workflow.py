"""The whole fit as one Nipype workflow. Wiring only."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, MapNode, Node, Workflow

from pydra_fodl0.interfaces import stages
from pydra_fodl0.interfaces.base import Stage
from pydra_fodl0.io.names import IMAGES, REFINED_IMAGES
from pydra_fodl0.settings import DEFAULTS, Settings
from pydra_fodl0.stages.options import INPUT_ROLES, uses, without_ignored

_OUTPUTS = (*IMAGES, *REFINED_IMAGES, "response", "coefficients", "summary", "report", "exports")


def init_fodl0_wf(
    settings: Settings = DEFAULTS, *, name: str = "fodl0_wf", num_threads: int = 1
) -> Workflow:
    """A workflow from ``inputnode.dwi`` to ``outputnode.peaks``, ``outputnode.fod`` and the rest.

    Outputs that the settings do not ask for stay undefined. Each node may use `num_threads`.
    """
    graph = _Graph(name, settings, num_threads)
    graph.add("inputs", _ListInputs)
    graph.sources = {n: source for n, source in graph.sources.items() if uses(settings.method, n)}
    graph.add("read", stages.ReadScan)
    graph.add("mask", stages.MakeMask)
    graph.add("select", stages.SelectVoxels)
    graph.add("response", stages.EstimateResponse)
    graph.add("csf", stages.FitCsf)
    graph.add("dictionary", stages.BuildDictionary)
    if settings.method == "refined":
        graph.add("noise", stages.EstimateNoise)
        graph.add("grey", stages.EstimateGrey)
    graph.add("chunks", stages.PlanChunks)
    graph.sources["chunk"] = graph.sources["chunks"]
    graph.add("reconstruct", stages.Reconstruct, iterfield="chunk")
    graph.sources["parts"] = graph.sources["coefficients"]
    graph.add("merge", stages.MergeChunks)
    graph.add("peaks", stages.ExtractPeaks)
    graph.add("fod", stages.WriteFod)
    graph.add("summary", stages.Summarise)
    if settings.exports:
        graph.add("exports", stages.WriteExports)
    if settings.report:
        graph.add("report", stages.WriteReport)
    graph.add("maps", stages.WriteMaps)
    graph.connect(Node(IdentityInterface(list(_OUTPUTS)), name="outputnode"), _OUTPUTS)
    return graph.workflow


def _list_inputs(
    dwi: Path,
    bval: Path | None = None,
    bvec: Path | None = None,
    grad: Path | None = None,
    mask: Path | None = None,
    csf_mask: Path | None = None,
    response: Path | None = None,
    sigma_map: Path | None = None,
) -> tuple[Path, dict[str, str]]:
    given = locals()
    return dwi, {role: str(given[role]) for role in INPUT_ROLES if given[role]}


class _ListInputs(Stage, function=_list_inputs, outputs="dwi inputs"):
    """List the user's files for ``fit.json``."""


class _Graph:
    """Feeds each node's inputs from the settings, or else from the latest output of that name."""

    def __init__(self, name: str, settings: Settings, num_threads: int) -> None:
        self.workflow = Workflow(name)
        self.options = asdict(without_ignored(settings))
        self.options |= {"settings": settings, "num_threads": num_threads}
        inputnode = Node(IdentityInterface(list(INPUT_ROLES)), name="inputnode")
        self.sources = {role: (inputnode, role) for role in INPUT_ROLES}

    def add(self, name: str, stage: type[Stage], iterfield: str | None = None) -> None:
        fields = stage().inputs.get().keys()
        interface = stage(**{f: self.options[f] for f in fields if self.options.get(f) is not None})
        node = MapNode(interface, iterfield, name) if iterfield else Node(interface, name)
        # Nipype would delete what goes only to the outputnode.
        node.config = {"execution": {"remove_unnecessary_outputs": False}}
        self.connect(node, fields - self.options.keys())
        self.sources |= {field: (node, field) for field in stage.output_spec().get()}

    def connect(self, node: Node, fields: Any) -> None:
        for field in sorted(self.sources.keys() & fields):
            self.workflow.connect(*self.sources[field], node, field)
