"""Our own files: the response, the dictionary and the sparse coefficients."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import as_record
from pydra_fodl0.io.grids import SCANNER
from pydra_fodl0.io.store import versioned
from pydra_fodl0.model.coefficients import Coefficients, Lobes
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.response import Response, Tissue
from pydra_fodl0.model.signal.scheme import Scheme

_ARRAYS = [field.name for field in fields(Coefficients) if field.name != "lobes"]
_LOBES = {f"lobe_{field.name}": field.name for field in fields(Lobes)}


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Sparse coefficients, and where on the scan's grid their voxels lie."""

    coefficients: Coefficients
    mask: np.ndarray
    """(X, Y, Z) bool. The voxels are in NIfTI order: the first axis runs fastest."""
    affine: np.ndarray
    method: str
    k: int
    space: int = SCANNER
    """NIfTI's code for the world of `affine`."""


def response_fields(response: Response) -> dict[str, Any]:
    """A response as plain values."""
    names = ("bvals", "axial", "radial", "s0")
    plain = {name: np.asarray(getattr(response, name), float).tolist() for name in names}
    return plain | ({"tissue": asdict(response.tissue)} if response.tissue else {})


def save_response(path: Path, response: Response, warnings: Sequence[str] = ()) -> Path:
    """Write ``response.json``, with any doubts about it."""
    stored = {**response_fields(response), **as_record(warnings)}
    return versioned.save_document(path, "response", stored)


def load_response(path: str | os.PathLike) -> Response:
    """Read ``response.json``. A damaged or newer file raises `InputError`."""
    with versioned.reading(Path(path), "response"):
        return _response_from(versioned.load_document(Path(path), "response"))


def save_dictionary(path: Path, dictionary: Dictionary) -> Path:
    """Write what defines a dictionary. Its matrix follows from that."""
    stored = {
        **response_fields(dictionary.response),
        "table_bvals": dictionary.scheme.bvals,
        "table_directions": dictionary.scheme.directions,
        "n_b0": dictionary.scheme.n_b0,
        "directions": dictionary.directions,
        "csf": dictionary.csf,
    }
    if "tissue" in stored:
        stored["tissue"] = json.dumps(stored["tissue"])
    return versioned.save_archive(path, "dictionary", stored)


def load_dictionary(path: str | os.PathLike, scheme: Scheme | None = None) -> Dictionary:
    """Read a dictionary. Given a `scheme`, refuse one made for another gradient table."""
    with versioned.reading(Path(path), "dictionary"):
        stored = versioned.load_archive(Path(path), "dictionary")
        own = Scheme(stored["table_bvals"], stored["table_directions"], stored["n_b0"])
        if own.directions.shape != (len(own), 3) or stored["directions"].shape[1:] != (3,):
            raise ValueError("its arrays differ in size")
        if "tissue" in stored:
            stored["tissue"] = json.loads(stored["tissue"])
        response, csf = _response_from(stored), float(stored["csf"])
    if scheme is not None and not own.matches(scheme):
        raise InputError(
            f"{path} was made for another gradient table ({len(own)} weighted volumes; the scan "
            f"has {len(scheme)}). Build the dictionary from this scan."
        )
    return Dictionary(own if scheme is None else scheme, stored["directions"], response, csf)


def save_coefficients(path: Path, saved: Reconstruction) -> Path:
    """Write ``coefficients.npz``."""
    arrays = {name: getattr(saved.coefficients, name) for name in _ARRAYS}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    if lobes := saved.coefficients.lobes:
        arrays |= {stored: getattr(lobes, name) for stored, name in _LOBES.items()}
    place = {"mask": saved.mask, "affine": saved.affine, "method": saved.method, "k": saved.k}
    return versioned.save_archive(path, "coefficients", arrays | place | {"space": saved.space})


def load_coefficients(path: str | os.PathLike) -> Reconstruction:
    """Read ``coefficients.npz``. A damaged or newer file raises `InputError`."""
    with versioned.reading(Path(path), "coefficients"):
        stored = versioned.load_archive(Path(path), "coefficients")
        _check_sizes(stored)
        arrays = {name: stored[name] for name in _ARRAYS if name in stored}
        if "lobe_counts" in stored:
            arrays["lobes"] = Lobes(**{name: stored[key] for key, name in _LOBES.items()})
        coefficients = Coefficients(**arrays)
        place = {name: stored[name] for name in ("mask", "affine", "method", "k")}
        return Reconstruction(coefficients, **place, space=stored.get("space", SCANNER))


def _response_from(stored: Mapping[str, Any]) -> Response:
    for name in ("bvals", "axial", "radial", "s0"):
        numbers = np.array(stored[name], object).ravel()
        if not all(type(number) in (int, float) and math.isfinite(number) for number in numbers):
            wanted = "a number" if name == "s0" else "a list of numbers"
            found = json.dumps(stored[name], default=np.ndarray.tolist)[:60]
            raise ValueError(f'"{name}" must be {wanted}, finite and unquoted, not {found}')
    if np.ndim(stored["s0"]) or not (s0 := float(stored["s0"])) > 0:
        raise ValueError(f'"s0" must be one positive number, not {stored["s0"]}')
    try:
        tissue = Tissue(**stored["tissue"]) if stored.get("tissue") else None
        return Response(stored["bvals"], stored["axial"], stored["radial"], s0, tissue)
    except InputError as error:  # for the reader to report, with the file's name
        raise ValueError(str(error).rstrip(".")) from None


def _check_sizes(stored: Mapping[str, Any]) -> None:
    """The compiled code trusts these sizes."""
    voxels, entries = np.count_nonzero(stored["mask"]), np.sum(stored["counts"])
    shapes = (
        dict.fromkeys(("counts", "csf", "grey", "total", "nmse"), (voxels,))
        | dict.fromkeys(("weights", "atoms", "cones"), (entries,))
        | {"directions": (entries, 3), "affine": (4, 4)}
    )
    shapes |= {name: (entries,) for name in ("densities", "dispersions") if name in stored}
    if "lobe_counts" in stored:
        lobes = np.sum(np.abs(stored["lobe_counts"]))
        shapes |= {"lobe_counts": (voxels,), "lobe_densities": (lobes,)}
        shapes |= dict.fromkeys(("lobe_spreads", "lobe_doubts", "lobe_fractions"), (lobes,))
        shapes |= dict.fromkeys(("lobe_axes", "lobe_fans"), (np.sum(stored["lobe_counts"]), 3))
    agree = all(np.shape(stored[name]) == shape for name, shape in shapes.items())
    if not agree or len(stored["harmonics"]) != voxels or np.any(stored["counts"] < 0):
        raise ValueError("its arrays differ in size")
