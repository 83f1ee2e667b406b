"""The reconstruction, chunk by chunk."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.store import formats
from pydra_fodl0.io.store.priors import load_noise, load_priors
from pydra_fodl0.io.store.voxels import load_notes
from pydra_fodl0.model.coefficients import concatenate
from pydra_fodl0.model.reconstruct import reconstruct
from pydra_fodl0.model.signal.voxels import scatter
from pydra_fodl0.settings import DEFAULTS, Settings
from pydra_fodl0.stages.shared import load_voxels

_NAME = "coefficients.npz"


def plan_chunks(voxels: Path, *, chunk_size: int = DEFAULTS.chunk_size) -> list[tuple[int, int]]:
    """Cut the voxels into the fewest equal runs that hold at most `chunk_size` each."""
    total = len(load_voxels(voxels))
    count = -(-total // chunk_size)
    return list(pairwise(total * index // count for index in range(count + 1)))


def reconstruct_chunk(
    voxels: Path,
    dictionary: Path,
    folder: Path,
    *,
    chunk: tuple[int, int] | None = None,
    noise: Path | None = None,
    priors: Path | None = None,
    method: str = DEFAULTS.method,
    k: int = DEFAULTS.k,
    beta: float = DEFAULTS.beta,
    spatial: bool = DEFAULTS.spatial,
    threads: int = 1,
    progress: Callable[[int], None] | None = None,
) -> Path:
    """Reconstruct one chunk, or every voxel. The refined method estimates what it lacks."""
    settings = Settings(method=method, k=k, beta=beta, spatial=spatial)
    loaded = load_voxels(voxels)
    start, stop = chunk or (0, len(loaded))
    if not 0 <= start < stop <= len(loaded):
        raise InputError(f"The chunk {chunk} is not among the {len(loaded)} voxels of {voxels}.")
    coefficients = reconstruct(
        loaded,
        formats.load_dictionary(dictionary, loaded.scheme),
        settings,
        noise=load_noise(noise, len(loaded)) if noise else None,
        priors=load_priors(priors, loaded.scheme) if priors else None,
        start=start,
        stop=stop,
        threads=threads,
        progress=progress,
    )
    inside = np.zeros(len(loaded), bool)
    inside[start:stop] = True
    mask = scatter(inside, loaded.mask)
    space = load_notes(voxels)["sform_code"]
    saved = formats.Reconstruction(coefficients, mask, loaded.affine, method, settings.k, space)
    return formats.save_coefficients(folder / _NAME, saved)


def merge_chunks(parts: Sequence[Path], folder: Path) -> Path:
    """Join the chunks of one reconstruction, given in any order."""
    if len(parts) == 1:
        return shutil.copyfile(parts[0], folder / _NAME)
    chunks = sorted(map(formats.load_coefficients, parts), key=lambda c: c.mask.T.argmax())
    if not all(_follows(*pair) for pair in pairwise(chunks)):
        raise InputError(f"{parts[0]} and the other parts are not chunks of one reconstruction.")
    merged = replace(
        chunks[0],
        coefficients=concatenate([chunk.coefficients for chunk in chunks]),
        mask=np.asfortranarray(np.any([chunk.mask for chunk in chunks], axis=0)),
    )
    return formats.save_coefficients(folder / _NAME, merged)


def _follows(first: formats.Reconstruction, second: formats.Reconstruction) -> bool:
    alike = (first.method, first.k, first.mask.shape) == (
        second.method,
        second.k,
        second.mask.shape,
    )
    return alike and not first.mask.T.ravel()[second.mask.T.argmax() :].any()
