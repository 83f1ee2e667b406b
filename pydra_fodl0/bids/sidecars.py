"""The sidecar of each image. They follow the draft for diffusion derivatives, BEP016."""

from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0._version import __version__
from pydra_fodl0.bids.derivatives import link_source, to_json
from pydra_fodl0.bids.names import BidsScan
from pydra_fodl0.io.names import IMAGES, images_of
from pydra_fodl0.io.read.image import open_image
from pydra_fodl0.stages.options import uses

_METHODS = {
    "refined": "Sparse (l0) spherical deconvolution, refined to continuous directions",
    "l2l0": "Spherical deconvolution under a bound on the l0 norm, by reweighted l1",
    "l2l1": "Spherical deconvolution with an l1 penalty",
    "l2l2": "Constrained spherical deconvolution",
}
_UNITS = {
    **dict.fromkeys(["density", "total_density"], "relative fibre density"),
    **dict.fromkeys(["dispersion", "uncertainty"], "degrees"),
    **dict.fromkeys(["md", "ad", "rd"], "mm^2/s"),
}
_FOD_UNITS = {
    "density": (
        _UNITS["density"],
        "A lobe integrates to its fibre's apparent density, as in the density map: one for typical "
        "white matter of the scan that gave the response, with gain and bias field removed",
    ),
    "fractions": (
        "volume fraction",
        "A lobe integrates to its fibre's share of the voxel's unweighted signal",
    ),
}


def make_sidecars(scan: BidsScan, out: Path, record: dict[str, Any]) -> dict[str, str]:
    """The name and text of each image's sidecar. `record` is the content of ``fit.json``."""
    settings = record["settings"]
    sources = [f"bids:{link_source(out, scan.root)}:{(scan.folder / scan.dwi.name).as_posix()}"]
    model = {"Description": _METHODS[settings["method"]], "Parameters": _parameters(record)}
    maps = images_of(settings["method"])
    sidecars = {
        name: {"Description": text, "Model": model, "Sources": sources}
        for name, text in maps.items()
    }
    for name in sidecars.keys() & _UNITS.keys():
        sidecars[name]["Units"] = _UNITS[name]
    sidecars["fod"] |= _fod_fields(record)
    sidecars["peaks"]["OrientationEncoding"] = _encoding("3vector", Reference="xyz", FillValue=0)
    sidecars["colour_fa"]["OrientationEncoding"] = _encoding("dec", Reference="xyz")
    for name in sidecars.keys() & {"uncertainty", "density", "dispersion"}:
        sidecars[name]["OrientationEncoding"] = {"Type": "scalar", "FillValue": 0}
    sidecars["mask"] = {"Description": maps["mask"], "Type": "Brain", "Sources": sources}
    grid = {"SkullStripped": True, **_grid_fields(scan, sources[0])}  # all is zero outside the mask
    return {_sidecar_name(scan, name): to_json(fields | grid) for name, fields in sidecars.items()}


def sidecar_names(scan: BidsScan, method: str) -> tuple[str, ...]:
    """The names that `make_sidecars` will give."""
    return tuple(_sidecar_name(scan, name) for name in images_of(method))


def _sidecar_name(scan: BidsScan, image: str) -> str:
    return scan.output_name(f"{image}.nii.gz").removesuffix(".nii.gz") + ".json"


def _grid_fields(scan: BidsScan, source: str) -> dict[str, str]:
    """What BIDS requires of a name with a ``space`` or a ``res``."""
    fields = {"SpatialReference": source} if "space" in scan.entities else {}
    if "res" in scan.entities:
        sides = np.linalg.norm(open_image(scan.dwi).affine[:3, :3], axis=0)
        fields["Resolution"] = f"{' x '.join(f'{side:.4g}' for side in sides)} mm, as in the source"
    return fields


def _parameters(record: dict[str, Any]) -> dict[str, Any]:
    settings, method = record["settings"], record["settings"]["method"]
    parameters = {
        "Method": method,
        "SoftwareVersion": __version__,
        "Shells": [shell["b"] for shell in record["shells"]],
        "GradientFrame": record["gradient_frame"],
    }
    if method != "l2l2":
        parameters["DictionaryDirections"] = settings["directions"]
        parameters["CSFDiffusivity"] = record["csf_diffusivity"]
    if method in ("refined", "l2l0"):
        parameters["SparsityBound"] = settings["k"]
    if method == "refined":
        parameters["SpatialCoherence"] = settings["spatial"]
    if method == "l2l1":
        parameters["Beta"] = settings["beta"]
    return parameters


def _fod_fields(record: dict[str, Any]) -> dict[str, Any]:
    settings, response = record["settings"], record["response"]
    has_choice = uses(settings["method"], "fod_units")
    units, meaning = _FOD_UNITS[settings["fod_units"] if has_choice else "fractions"]
    fields = {
        "Description": f"{IMAGES['fod'].help}. {meaning}",
        "Units": f"{units} per steradian",
        "OrientationEncoding": _encoding(
            "sh",
            Reference="xyz",
            SphericalHarmonicBasis="mrtrix3",
            SphericalHarmonicDegree=settings["lmax"],
        ),
        "NonNegativity": "regularized" if settings["method"] == "l2l2" else "constrained",
    }
    if len(response["bvals"]) == 1:  # the draft's tensor form has no room for further shells
        eigenvalues = [*response["axial"], *2 * response["radial"]]
        fields["ResponseFunction"] = {
            "Type": "eigen",
            "Coefficients": [*eigenvalues, response["s0"]],
        }
    return fields


def _encoding(kind: str, **fields: Any) -> dict[str, Any]:
    return {"Type": kind, "EncodingAxis": 3, **fields}
