"""The trait of each name that a stage takes or gives."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, Tuple, traits

from pydra_fodl0.settings import Settings

_FILES = {
    "dwi": "4D diffusion scan, NIfTI",
    "bval": "b-values; found beside dwi if no table is given",
    "bvec": "gradient vectors; found beside dwi if no table is given",
    "grad": "MRtrix gradient table, instead of bval and bvec",
    "mask": "brain mask",
    "csf_mask": "mask of pure CSF",
    "sigma_map": "image of the noise level, in the scan's units",
    "response": "single-fibre response",
    "response_voxels": "image of the voxels that gave the response",
    "csf": "CSF: its diffusivity from FitCsf, its fraction from WriteMaps",
    "csf_voxels": "image of the voxels that gave the diffusivity of CSF",
    "dictionary": "atoms for the scan's gradient table",
    "noise": "noise level of each voxel",
    "grey": "grey matter: its diffusivity from EstimateGrey, its fraction from WriteMaps",
    "coefficients": "sparse coefficients",
    "peaks": "fibre directions times fractions, in MRtrix's layout and the world frame",
    "count": "image of the number of fibres",
    "uncertainty": "image of each peak's 95% cone, in degrees",
    "fod": "fibre orientation distribution, in MRtrix's basis",
    "sum": "image of the sum of fractions",
    "nmse": "image of the fit error",
    "sigma": "image of the noise level",
    "summary": "fit.json",
    "report": "self-contained HTML page",
}
_FOLDERS = {"scan": "checked and unpacked scan", "voxels": "masked, normalised voxels"}
_CHUNK = Tuple(traits.Int, traits.Int)
_OPTIONS = {
    "bvec_frame": (traits.Str, "frame of bvec: auto, fsl, voxel or world"),
    "b0_threshold": (traits.Float, "largest b-value that counts as unweighted"),
    "shells": (traits.CList, "b-values of the shells to fit"),
    "directions": (traits.Int, "directions of the dictionary"),
    "sigma": (traits.Float, "noise level, in the scan's units"),
    "chunk_size": (traits.Int, "most voxels in one chunk"),
    "method": (traits.Str, "refined, l2l0, l2l1 or l2l2"),
    "k": (traits.Int, "upper bound on the fibres in a voxel"),
    "beta": (traits.Float, "weight of the l1 term in l2l1"),
    "spatial": (traits.Bool, "draw on neighbouring voxels"),
    "lmax": (traits.Int, "highest harmonic degree"),
    "exports": (traits.CList, "any of mrtrix, dipy and fsl"),
    "inputs": (traits.Dict, "the user's files, by role"),
    "warnings": (traits.CList, "warnings to record beside the fit's own"),
}


class _InputPath(File):
    """Absolute, with links kept, as tables lie beside the link. The reader checks the rest."""

    def validate(self, owner: Any, name: str, value: Any, return_pathlike: bool = False) -> str:
        return str(Path(super().validate(owner, name, value)).absolute())


def input_trait(name: str, default: Any, *, mandatory: bool) -> Any:
    """The trait of a stage's parameter. An option whose default is None stays undefined."""
    metadata = {"mandatory": True} if mandatory else {}
    if name in _OPTIONS:
        kind, text = _OPTIONS[name]
        if mandatory or default in (None, ()):
            return kind(desc=text, **metadata)
        return kind(default, usedefault=True, desc=text)
    if name == "settings":
        return traits.Instance(Settings, desc="the options to record", **metadata)
    if name == "chunk":
        return Tuple(traits.Int, traits.Int, desc="first voxel and one past the last; else all")
    if name == "parts":
        return traits.List(_InputPath, desc="coefficients of each chunk", **metadata)
    return _InputPath(desc=(_FILES | _FOLDERS)[name], **metadata)


def output_trait(name: str) -> Any:
    """The trait of something a stage returns."""
    if name == "chunks":
        return traits.List(_CHUNK, desc="runs of voxels, to map Reconstruct over")
    if name == "exports":
        return traits.List(Directory(exists=True), desc="a folder for each tool")
    if name == "inputs":
        return input_trait(name, None, mandatory=False)
    if name in _FOLDERS:
        return Directory(exists=True, desc=_FOLDERS[name])
    return File(desc=_FILES[name])


def to_argument(name: str, value: Any) -> Any:
    """A trait's value as the stages take it. Nipype's paths are strings."""
    if name == "parts":
        return [Path(part) for part in value]
    if name in _OPTIONS or name in ("settings", "chunk"):
        return tuple(value) if isinstance(value, list) else value
    return Path(value)
