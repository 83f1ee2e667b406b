"""What DIPY hands to a model: a gradient table, a response and signals of any shape."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import name_volumes
from pydra_fodl0.io.read.gradients import is_linear, make_table
from pydra_fodl0.io.read.series import Scan, usable_voxels
from pydra_fodl0.io.read.volumes import Volumes, classify_volumes
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.tensor import fit_tensors
from pydra_fodl0.model.signal.voxels import Voxels, gather
from pydra_fodl0.settings import DEFAULTS, Settings


def read_gradients(gtab: GradientTable, settings: Settings) -> tuple[Settings, Volumes]:
    """The settings with the table's b=0 threshold, and the use of each volume."""
    _check_type(gtab)
    if settings.bvec_frame not in ("auto", "voxel"):
        raise InputError(
            "A DIPY model has no affine, so it cannot change the frame of its vectors. "
            "Leave out bvec_frame, or use pydra_fodl0.fit."
        )
    if settings.b0_threshold == DEFAULTS.b0_threshold:
        settings = replace(settings, b0_threshold=gtab.b0_threshold)
    table = make_table(gtab.bvals, gtab.bvecs, "voxel", "gtab", "gtab")
    shape = (1, 1, 1, len(gtab.bvals))
    volumes = classify_volumes(
        table,
        shape,
        np.eye(4),
        "data",
        b0_threshold=settings.b0_threshold,
        shells=settings.shells,
        bvalue_scaling=settings.bvalue_scaling,
    )
    _check_encoding(gtab, volumes)
    return settings, volumes


def read_targets(gtab: GradientTable) -> tuple[np.ndarray, np.ndarray]:
    """The b-values and unit vectors of a table to predict. Unweighted volumes get b=0."""
    _check_type(gtab)
    weighted = ~gtab.b0s_mask
    if gtab.btens is not None and not is_linear(gtab.btens[weighted], gtab.bvecs[weighted]).all():
        raise InputError("gtab.btens is not linear, and only linear encoding can be predicted.")
    lengths = np.maximum(np.linalg.norm(gtab.bvecs, axis=1, keepdims=True), 1e-12)
    return gtab.bvals * weighted, gtab.bvecs / lengths


def _check_type(gtab: GradientTable) -> None:
    if not isinstance(gtab, GradientTable):
        raise InputError(
            f"gtab must come from DIPY's gradient_table(bvals, bvecs=bvecs), not be a "
            f"{type(gtab).__name__}."
        )


def _check_encoding(gtab: GradientTable, volumes: Volumes) -> None:
    if gtab.btens is None:
        return
    other = volumes.weighted.copy()
    other[other] = ~is_linear(gtab.btens[other], volumes.scheme.directions)
    if other.any():
        raise InputError(
            f"gtab.btens is planar, spherical or off its vector for {name_volumes(other)}, but the "
            "model is for linear encoding. Keep only the linear and the unweighted volumes."
        )


def read_response(
    response: Response | tuple[ArrayLike, float] | None, scheme: Scheme
) -> Response | None:
    """DIPY's ``(eigenvalues, S0)`` as the same tensor on every shell."""
    if response is None or isinstance(response, Response):
        return response
    try:
        eigenvalues, s0 = response
        axial, second, third = np.array(eigenvalues, float).reshape(3)
        s0 = float(s0)
    except (TypeError, ValueError):
        raise InputError(
            "response must be DIPY's (three eigenvalues, S0), or a pydra_fodl0.Response, not "
            f"{response!r}. DIPY's auto_response_ssst returns a pair: pass its first item."
        ) from None
    ones = np.ones(len(scheme.shells))
    return Response(scheme.shells, axial * ones, (second + third) / 2 * ones, s0)


def read_signals(
    data: np.ndarray, mask: ArrayLike | None, volumes: Volumes, affine: np.ndarray
) -> Voxels:
    """The usable voxels of (..., volumes) data, if any. All but 4D data go on a line."""
    inside = np.ones(data.shape[:-1], bool) if mask is None else np.asarray(mask) > 0
    if data.shape != (*inside.shape, len(volumes.weighted)):
        raise InputError(
            f"data has the shape {data.shape}, but the gradient table has {len(volumes.weighted)} "
            "volumes" + ("." if mask is None else f" and the mask has the shape {inside.shape}.")
        )
    if data.ndim != 4:
        data, inside = data.reshape(-1, 1, 1, data.shape[-1]), inside.reshape(-1, 1, 1)
    with np.errstate(all="ignore"):
        anatomy, mean_weighted = (
            data.mean(axis=3, where=which, dtype=np.float32)
            for which in (volumes.unweighted, volumes.weighted)
        )
    usable = np.zeros_like(inside)
    with suppress(InputError):  # peaks_from_model also asks for voxels of empty background
        scan = Scan(anatomy, mean_weighted, affine, volumes.scheme, {"scan": "data"})
        usable = usable_voxels(scan, inside)
    s0 = gather(anatomy, usable)
    rows = gather(data, usable)[:, volumes.weighted]
    signal = np.divide(rows, s0[:, None], dtype=np.float32, order="C")
    return Voxels(signal, s0, fit_tensors(signal, volumes.scheme), usable, affine, volumes.scheme)
