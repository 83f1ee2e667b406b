"""The sparse result of a reconstruction."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pydra_fodl0.model.compute.threads import map_items


@dataclass(frozen=True, eq=False)
class Lobes:
    """All that ``refined`` believes of n voxels: the fibres of every model, each at its weight.

    They are stored voxel after voxel, in float32. Variances are of a Gaussian spread of
    directions, in squared sines of angles.
    """

    counts: np.ndarray
    """(n,) int32 lobes in each voxel."""
    axes: np.ndarray
    """(lobes, 3) unit vectors, world frame."""
    spreads: np.ndarray
    """(lobes,) the variance that the fibre has every way, beyond the response's own."""
    fans: np.ndarray
    """(lobes, 3) across the axis. Its squared length is the further variance that way."""
    doubts: np.ndarray
    """(lobes,) the variance of the axis itself, every way: by noise, and from voxel to voxel."""
    fractions: np.ndarray
    """(lobes,) share of the unweighted signal, times the probability of the lobe's model."""
    densities: np.ndarray
    """(lobes,) apparent fibre density, weighted likewise."""
    isotropic: np.ndarray
    """(n, compartments) the other shares, averaged over the models. CSF is last."""


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Weighted directions ("entries") of n voxels, stored voxel after voxel. Reals are float32.

    An entry is a dictionary atom (``l2l0``, ``l2l1``), a fibre (``refined``) or a maximum of
    the FOD (``l2l2``).
    """

    counts: np.ndarray
    """(n,) int32 entries in each voxel."""
    directions: np.ndarray
    """(entries, 3) unit vectors, world frame."""
    weights: np.ndarray
    """(entries,) volume fractions."""
    atoms: np.ndarray
    """(entries,) int32 index among the dictionary's directions, or -1 off the grid."""
    cones: np.ndarray
    """(entries,) half-angle of the 95% cone in degrees. Zero unless ``refined``."""
    csf: np.ndarray
    """(n,) CSF fraction."""
    grey: np.ndarray
    """(n,) grey-matter fraction. Zero unless ``refined``."""
    total: np.ndarray
    """(n,) sum of all fractions."""
    nmse: np.ndarray
    """(n,) squared error of the fit over the squared signal, on the weighted volumes."""
    harmonics: np.ndarray
    """(n, c) the FOD of ``l2l2`` in MRtrix's basis. The sparse methods have c = 0."""
    densities: np.ndarray | None = None
    """(entries,) apparent fibre density: one for typical white matter of the response's scan.
    None unless ``refined``, and in files of format version 1."""
    dispersions: np.ndarray | None = None
    """(entries,) RMS angle of a fibre's spread in degrees. None when `densities` is."""
    lobes: Lobes | None = None
    """What the FOD and predictions of ``refined`` are made of. None when `densities` is."""

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def offsets(self) -> np.ndarray:
        """(n + 1,) voxel i has the entries from ``offsets[i]`` up to ``offsets[i + 1]``."""
        return np.concatenate([[0], np.cumsum(self.counts, dtype=np.int64)])


Part = TypeVar("Part", Coefficients, Lobes)


def concatenate(parts: Sequence[Part], threads: int = 1) -> Part:
    """Join the results of consecutive runs of voxels."""

    def join(name: str) -> Any:
        values = [getattr(part, name) for part in parts]
        if any(value is None for value in values):
            return None
        is_lobes = isinstance(values[0], Lobes)
        return concatenate(values, threads) if is_lobes else np.concatenate(values)

    return type(parts[0])(*map_items(join, [field.name for field in fields(parts[0])], threads))


def sum_by_voxel(rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Add up each voxel's run of rows. A voxel with none gets zeros."""
    sums = np.zeros((len(counts), *rows.shape[1:]), rows.dtype)
    if len(rows):
        sums[counts > 0] = np.add.reduceat(rows, (np.cumsum(counts) - counts)[counts > 0])
    return sums
