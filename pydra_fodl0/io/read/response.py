"""Responses in text: MRtrix's zonal harmonics, or scilpy's tensor, in a row for each shell."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.polynomial import legendre

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import INFO, WARNING, Finding
from pydra_fodl0.io.read.table.text import read_table, read_text
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.settings import DEFAULTS

_SHELLS = re.compile(r"^\s*#\s*shells\s*:([^\r\n]*)", re.IGNORECASE | re.MULTILINE)
_COSINES, _WEIGHTS = legendre.leggauss(96)
_SHARPNESS = np.geomspace(0.01, 100, 10_000)  # candidates for b (axial - radial)
_Y00 = np.sqrt(1 / (4 * np.pi))


def read_response(
    path: Path, scheme: Scheme, own: Callable[[], Response]
) -> tuple[Response, list[str]]:
    """The nearest tensor to each row, and warnings about what the scan had to supply.

    `own` gives the scan's own response. It is called only for a file with no b=0 row.
    """
    rows = read_table(path)
    tensors = rows.T if rows.shape == (4, 1) else rows
    # MRtrix's rows have a negative second number, and its columns fall.
    if tensors.shape[1] == 4 and np.all(tensors > 0) and np.all(tensors[:, 3] > tensors[:, 2]):
        return _from_tensors(path, tensors, scheme)
    _check_coefficients(path, rows)
    unweighted, rows = (rows[0], rows[1:]) if not rows[0, 1:].any() else (None, rows)
    _check_single_fibre(path, rows[-1:])
    bvals, warnings = _find_shells(path, len(rows), unweighted is not None, scheme)
    # MRtrix's b=0 ends at 10, so it may list a shell that is unweighted to us.
    if len(rows) > 1 and (bvals[0] <= DEFAULTS.b0_threshold or not rows[0, 1:].any()):
        bvals, rows = bvals[1:], rows[1:]
    _check_single_fibre(path, rows)
    across, sharpness = _fit_profiles(rows)
    if unweighted is None:
        s0 = max(_s0_from_scan(rows[0, 0], bvals[0], own()), across.max())
        message = (
            f"{path.name} has no b=0 row, so it gives only the shape of the response. "
            "Its attenuation was taken from this scan's voxels of highest FA."
        )
        warnings.append(Finding("response-without-b0", INFO, message))
    else:
        s0 = unweighted[0] * _Y00
    if np.any(np.diff(rows[:, 0], prepend=s0 / _Y00) >= 0):
        raise InputError(
            f"The signal in {path} does not fall from row to row. List the shells in rising b."
        )
    radial = np.maximum(np.log(s0 / across), 0) / bvals
    return _checked(path, bvals, radial + sharpness / bvals, radial, s0), warnings


def response_rows(response: Response, bvals: np.ndarray, columns: int) -> np.ndarray:
    """(b-values, columns) a response as MRtrix lists it, in the scan's units."""
    return response.s0 * _zonal(response.signal(bvals[:, None], _COSINES), columns)


def _from_tensors(path: Path, rows: np.ndarray, scheme: Scheme) -> tuple[Response, list[str]]:
    """Rows of three eigenvalues and S0: one for each shell, or one for all."""
    if np.any(rows[:, 0] < 1.1 * rows[:, 1:3].max(axis=1)):
        raise InputError(
            f"{path} has three eigenvalues and S0, but the first is not clearly the largest, as "
            "it is for a fibre. Pass the white-matter response."
        )
    warnings: list[str] = []
    if len(rows) == 1:
        bvals, rows = scheme.shells, rows.repeat(len(scheme.shells), axis=0)
    else:
        bvals, warnings = _find_shells(path, len(rows), False, scheme)
    return _checked(path, bvals, rows[:, 0], rows[:, 1:3].mean(axis=1), rows[0, 3]), warnings


def _checked(
    path: Path, bvals: np.ndarray, axial: np.ndarray, radial: np.ndarray, s0: float
) -> Response:
    try:
        return Response(bvals, axial, radial, float(s0))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _zonal(profiles: np.ndarray, columns: int) -> np.ndarray:
    """Rows of amplitudes at `_COSINES` to their harmonics of order 0 and even degree."""
    degrees = 2 * np.arange(columns)
    basis = legendre.legvander(_COSINES, degrees[-1])[:, ::2] * np.sqrt(2 * degrees + 1) * _Y00
    return 2 * np.pi * (profiles * _WEIGHTS) @ basis


def _fit_profiles(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares a and s of ``a exp(-s cos²)`` for each row."""
    columns = np.flatnonzero(rows.any(axis=0))[-1] + 1  # the rest are padding
    shapes = _zonal(np.exp(-np.outer(_SHARPNESS, _COSINES**2)), columns)
    norms = np.linalg.norm(shapes, axis=1)
    overlaps = rows[:, :columns] @ shapes.T / norms
    best = overlaps.argmax(axis=1)
    return overlaps.max(axis=1) / norms[best], _SHARPNESS[best]


def _s0_from_scan(first_coefficient: float, b: float, own: Response) -> float:
    """The S0 that gives a row the mean attenuation of the scan's own fibres, at any intensity."""
    return first_coefficient / _zonal(own.signal(np.array(b), _COSINES), 1)[0]


def _check_coefficients(path: Path, rows: np.ndarray) -> None:
    if not (np.isfinite(rows).all() and np.all(rows[:, 0] > 0) and rows.shape[1] <= 16):
        raise InputError(
            f"{path} is not a response. MRtrix's has a row for each shell, of a few finite "
            "coefficients of which the first is positive. Is it the right file?"
        )


def _check_single_fibre(path: Path, rows: np.ndarray) -> None:
    if not rows[:, 1:].any():
        raise InputError(
            f"{path} is an isotropic response, as for grey matter or CSF. "
            "Pass the white-matter response."
        )
    # A fibre's signal is widest across it, and no sharper than a ring.
    ratios = rows[:, 1] / rows[:, 0]
    if not np.all((ratios < 0) & (ratios > -np.sqrt(5) / 2)):
        raise InputError(
            f"{path} is not a fibre's response in MRtrix's form, whose second column is negative "
            "and smaller than the first. Pass a file from dwi2response or scilpy, or a "
            "response.json."
        )


def _find_shells(
    path: Path, count: int, has_b0: bool, scheme: Scheme
) -> tuple[np.ndarray, list[str]]:
    """The b-values of the `count` weighted rows: from the comment, or else the scan's."""
    example = "'# Shells: 0,1000,2000'" if has_b0 else "'# Shells: 2000'"
    advice = f"Start it with one line such as {example}, with a b-value for each row."
    comments = _SHELLS.findall(read_text(path))
    if not comments:
        shells = ", ".join(f"{b:.0f}" for b in scheme.shells)
        if count != len(scheme.shells):
            raise InputError(
                f"{path} does not name its shells, and its {count} weighted row(s) cannot be "
                f"paired with the scan's b = {shells}. {advice}"
            )
        message = f"{path.name} does not name its shells. Assumed b = {shells}."
        return scheme.shells, [Finding("response-shells-assumed", WARNING, message)]
    try:
        (comment,) = comments
        bvals = np.array(comment.replace(",", " ").split(), float)
    except ValueError:
        raise InputError(f"The shells of {path} cannot be read. {advice}") from None
    if len(bvals) != count + has_b0 or (bvals[0] <= DEFAULTS.b0_threshold) != has_b0:
        raise InputError(
            f"{path} names the shells {comment.strip()}, but has {count} weighted row(s) and "
            f"{'a' if has_b0 else 'no'} b=0 row. {advice}"
        )
    return bvals[-count:], []
