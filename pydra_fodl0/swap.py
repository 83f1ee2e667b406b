"""For a stage of the user's own: read what ours hand on, and save what the next ones read."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.store import formats
from pydra_fodl0.io.store.versioned import reading
from pydra_fodl0.io.store.voxels import MATRIX, load_notes, load_voxels
from pydra_fodl0.model.coefficients import Coefficients
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.settings import DEFAULTS


def read_voxels(folder: str | os.PathLike) -> Voxels:
    """The n voxels that `SelectVoxels` saved, in NIfTI order: the first axis runs fastest.

    ``signal`` is (n, m) S/S0 of the weighted volumes, read-only and mapped from the disk.
    ``scheme.bvals`` and ``scheme.directions`` are their table, in the world frame. There are also
    ``s0``, ``mask`` and ``affine``.
    """
    voxels, matrix = load_voxels(Path(folder)), Path(folder, MATRIX)
    with reading(matrix, "voxels"):
        signal = np.memmap(matrix, np.float32, "r", shape=(len(voxels), len(voxels.scheme)))
    return replace(voxels, signal=np.asarray(signal))


def save_response(path: str | os.PathLike, response: Response) -> Path:
    """Write a ``response.json`` that the tasks and ``--response`` take. Returns its full path."""
    if not isinstance(response, Response):
        raise InputError(f"response must be a Response, not {type(response).__name__}.")
    if not 0 < response.s0 < np.inf:
        raise InputError(f"The response's s0 must be a positive number, not {response.s0}.")
    return formats.save_response(Path(path).absolute(), response)


def save_coefficients(
    path: str | os.PathLike,
    voxels: str | os.PathLike,
    *,
    directions: ArrayLike,
    weights: ArrayLike,
    predicted: ArrayLike,
    csf: ArrayLike | None = None,
) -> Path:
    """Write your own fit as a ``coefficients.npz`` of the method ``custom``. Returns its full path.

    Args:
        voxels: The folder of the n voxels that were fitted, as given to `read_voxels`.
        directions: (d, 3) unit vectors in the world frame, or (n, d, 3) with each voxel's own.
        weights: (n, d) volume fractions. Zeros are not stored.
        predicted: (n, m) the S/S0 that your fit predicts, for the map of its error.
        csf: (n,) the fraction of CSF. By default, none.

    Raises:
        InputError: If a shape is wrong, or a value cannot be a direction or a fraction.
    """
    if not isinstance(voxels, str | os.PathLike):
        raise InputError(f"voxels must be their folder's path, not a {type(voxels).__name__}.")
    loaded = read_voxels(voxels)
    signal, count = loaded.signal[:], len(loaded)
    width = np.shape(weights)[-1] if np.ndim(weights) else 1
    fractions = _checked("weights", weights, (count, width))
    water = _checked("csf", np.zeros(count) if csf is None else csf, (count,))
    if fractions.min(initial=0) < 0 or water.min() < 0:
        raise InputError("weights and csf are volume fractions, and cannot be negative.")
    rows, columns = np.nonzero(fractions)
    axes = _checked("directions", directions, (width, 3), (count, width, 3))
    axes = np.broadcast_to(axes, (count, width, 3))[rows, columns]
    if np.any(np.abs(np.linalg.norm(axes, axis=1) - 1) > 1e-3):
        raise InputError("directions must be unit vectors. Put their lengths in weights.")
    error = np.square(_checked("predicted", predicted, signal.shape) - signal).sum(axis=1)
    energy = np.square(signal).sum(axis=1)
    coefficients = Coefficients(
        counts=np.count_nonzero(fractions, axis=1).astype(np.int32),
        directions=axes,
        weights=fractions[rows, columns],
        atoms=np.full(len(rows), -1, np.int32),
        cones=np.zeros(len(rows), np.float32),
        csf=water,
        grey=np.zeros_like(water),
        total=fractions.sum(axis=1) + water,
        nmse=np.divide(error, energy, out=np.zeros_like(error), where=energy > 0),
        harmonics=np.zeros((count, 0), np.float32),
    )
    space = load_notes(Path(voxels))["sform_code"]
    saved = formats.Reconstruction(
        coefficients, loaded.mask, loaded.affine, "custom", DEFAULTS.k, space
    )
    return formats.save_coefficients(Path(path).absolute(), saved)


def _checked(name: str, values: ArrayLike, *shapes: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(values, np.float32)
    if array.shape not in shapes:
        raise InputError(
            f"{name} must have the shape {' or '.join(map(str, shapes))}, not {array.shape}."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} has values that are not finite. Put zeros where a fit failed.")
    return array
