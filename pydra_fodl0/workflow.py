"""The whole fit as one Pydra workflow. Wiring only."""

from dataclasses import fields
from typing import Any

from fileformats.application import Json
from fileformats.generic import Directory, File
from pydra.compose import workflow
from pydra.utils import get_fields

from pydra_fodl0 import tasks
from pydra_fodl0.io.names import IMAGES, REFINED_IMAGES
from pydra_fodl0.settings import DEFAULTS, Settings
from pydra_fodl0.stages.options import INPUT_ROLES, uses, without_ignored
from pydra_fodl0.tasks.base import CODE_VERSION, define_workflow
from pydra_fodl0.tasks.files import Image, Npz, image_types

__all__ = ["Fit"]

_OUTPUTS = {
    **image_types(*IMAGES, *REFINED_IMAGES),
    "response": Json,
    "coefficients": Npz,
    "summary": Json,
    "report": File | None,
    "exports": list[Directory],
}


def fit(
    dwi: Image,
    bval: File | None = None,
    bvec: File | None = None,
    grad: File | None = None,
    mask: Image | None = None,
    csf_mask: Image | None = None,
    response: File | None = None,
    sigma_map: Image | None = None,
    method: str = DEFAULTS.method,
    k: int = DEFAULTS.k,
    beta: float = DEFAULTS.beta,
    directions: int = DEFAULTS.directions,
    lmax: int = DEFAULTS.lmax,
    sigma: float | None = DEFAULTS.sigma,
    spatial: bool = DEFAULTS.spatial,
    shells: tuple[float, ...] | None = DEFAULTS.shells,
    b0_threshold: float = DEFAULTS.b0_threshold,
    bvec_frame: str = DEFAULTS.bvec_frame,
    chunk_size: int = DEFAULTS.chunk_size,
    exports: tuple[str, ...] = DEFAULTS.exports,
    report: bool = DEFAULTS.report,
    warnings: tuple[str, ...] = (),
    code_version: str = CODE_VERSION,
) -> Any:
    """From a scan to its fibres. Any warnings given are recorded beside the fit's own."""
    given = locals()
    files = {role: given[role] for role in INPUT_ROLES if given[role] is not None}
    settings = Settings(**{field.name: given[field.name] for field in fields(Settings)})
    graph = _Graph(settings, files, code_version)
    graph.read()
    graph.calibrate()
    graph.reconstruct()
    graph.write(warnings)
    return tuple(graph.made[name] for name in _OUTPUTS)


class _Graph:
    """Adds the tasks, a few at a time. Each gets only the options that it uses."""

    def __init__(self, settings: Settings, files: dict[str, Any], code_version: str) -> None:
        self.settings, self.files, self.code_version = settings, files, code_version
        self.heeded = without_ignored(settings)
        self.made: dict[str, Any] = {"noise": None, "grey": None, "report": None, "exports": []}
        """The latest output of each name."""

    def read(self) -> None:
        tables = self._files("dwi", "bval", "bvec", "grad")
        options = self._options("bvec_frame", "b0_threshold", "shells")
        self._add("read", tasks.ReadScan(**tables, **options))
        self._add("mask", tasks.MakeMask(**self._made("scan"), **self._files("mask")))
        self._add("select", tasks.SelectVoxels(**self._made("scan", "mask")))

    def calibrate(self) -> None:
        voxels = self._made("voxels")
        self._add("response", tasks.EstimateResponse(**voxels, **self._files("response")))
        self._add("csf", tasks.FitCsf(**voxels, **self._files("csf_mask")))
        kernels = self._made("response", "csf") | self._options("directions")
        self._add("dictionary", tasks.BuildDictionary(**voxels, **kernels))
        if self.settings.method == "refined":
            known = self._options("sigma") | self._files("sigma_map")
            self._add("noise", tasks.EstimateNoise(**self._made("voxels", "dictionary"), **known))
            self._add("grey", tasks.EstimateGrey(**self._made("voxels", "dictionary", "noise")))

    def reconstruct(self) -> None:
        self._add("chunks", tasks.PlanChunks(**self._made("voxels"), **self._options("chunk_size")))
        task = tasks.Reconstruct(
            **self._made("voxels", "dictionary", "noise", "grey"),
            **self._options("method", "k", "beta", "spatial"),
        )
        self._add("reconstruct", task.split(chunk=self.made["chunks"]).combine("chunk"))
        self._add("merge", tasks.MergeChunks(parts=self.made["coefficients"]))

    def write(self, warnings: tuple[str, ...]) -> None:
        self._add("peaks", tasks.ExtractPeaks(**self._made("coefficients")))
        self._add("fod", tasks.WriteFod(**self._made("coefficients"), **self._options("lmax")))
        found = self._made("voxels", "csf", "coefficients", "count", "noise")
        found |= {"fitted_response": self.made["response"], "warnings": warnings}
        self._add("summary", tasks.Summarise(**found, **self.files, settings=self.settings))
        # From here on, mask, csf and grey mean the maps.
        self._add("maps", tasks.WriteMaps(**self._made("coefficients", "noise")))
        if self.settings.exports:
            found = self._made("voxels", "coefficients", "response")
            self._add("exports", tasks.WriteExports(**found, **self._options("exports", "lmax")))
        if self.settings.report:
            found = self._made("voxels", "summary", "coefficients", "dictionary", "noise")
            found |= self._made("response_voxels", "csf_voxels")
            self._add("report", tasks.WriteReport(**found))

    def _add(self, name: str, task: Any) -> None:
        task.code_version = self.code_version
        node = workflow.add(task, name=name)
        self.made |= {field.name: getattr(node, field.name) for field in get_fields(task.Outputs)}

    def _made(self, *names: str) -> dict[str, Any]:
        return {name: self.made[name] for name in names}

    def _files(self, *roles: str) -> dict[str, Any]:
        return {role: self.files.get(role) for role in roles if uses(self.settings.method, role)}

    def _options(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self.heeded, name) for name in names}


Fit = define_workflow(fit, "Fit", _OUTPUTS)
