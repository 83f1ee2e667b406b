"""Stand a few directions in for a shell's many, as the cost of a fit follows their number.

A fibre's signal is smooth on the sphere: at b=1000, 24 directions hold nearly all that 64 say about
it. The map from the many to the few is almost orthonormal, so noise stays white, and chi² only
loses a term that no model changes.
"""

from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.compute.jit import kernel, kernel_input, scratch, step
from pydra_fodl0.model.compute.lanes import WIDTH, Lanes, as_lanes, splat, total
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.sphere import half_sphere

_COUNTS = (18, 24, 32, 40, 48)
_WORTHWHILE = 0.55  # of a shell's volumes
_MOST_COST = 1.0  # in chi², of the error on a shell in a voxel full of one fibre
_MOST_STRETCH = 0.15  # of the noise in any component
_RIDGE = 1e-4  # of the power in a fibre's anisotropy: weaker components are not corrected


class Condensed(NamedTuple):
    """The k stand-ins for m volumes."""

    scheme: Scheme
    weights: np.ndarray  # (k,) the root of how many volumes each stands for
    maps: np.ndarray  # (entries, 2, WIDTH) to a group of stand-ins, and to an orthonormal basis
    volumes: np.ndarray  # (entries,) the volume that each entry maps
    starts: np.ndarray  # (groups + 1,) each group's first entry

    def apply(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, k or more) the weighted stand-ins of (n, m) S/S0, and the (n,) squares left out."""
        few = scratch((len(signal), len(self.starts) - 1, WIDTH), np.float32)
        rest = scratch(len(signal), np.float32)
        _mix(self.maps, self.volumes, self.starts, signal, few, rest)
        return few.reshape(len(signal), few.shape[1] * WIDTH), rest


def condense(dictionary: Dictionary, noise: float) -> Condensed | None:
    """The fewest stand-ins whose error this noise, over S0, hides. None if no shell has any."""
    scheme = dictionary.scheme
    shells = [_condense_shell(dictionary, volumes, noise) for volumes in scheme.members.T]
    bvals, directions, weights, *maps = (np.concatenate(part) for part in zip(*shells, strict=True))
    if len(bvals) == len(scheme):
        return None
    padded = np.pad(maps, ((0, 0), (0, -len(bvals) % WIDTH), (0, 0)))
    grouped = padded.reshape(2, -1, WIDTH, len(scheme)).transpose(1, 3, 0, 2)
    is_used = grouped.any(axis=(2, 3))  # a stand-in draws only on its own shell
    return Condensed(
        scheme=Scheme(bvals, directions, scheme.n_b0),
        weights=weights,
        maps=kernel_input(grouped[is_used]),
        volumes=np.nonzero(is_used)[1].astype(np.uint64),
        starts=np.r_[0, np.cumsum(is_used.sum(axis=1))].astype(np.uint64),
    )


def _condense_shell(
    dictionary: Dictionary, volumes: np.ndarray, noise: float
) -> tuple[np.ndarray, ...]:
    """The stand-ins' b-values, directions and weights, and their (k, m) rows of the two maps."""
    scheme, fibres = dictionary.scheme, dictionary.matrix[1:, :-1][volumes]
    chosen, bval = np.eye(len(scheme))[volumes], scheme.bvals[volumes].mean()
    for count in (count for count in _COUNTS if count <= _WORTHWHILE * len(fibres)):
        directions, weight = half_sphere(count), np.sqrt(len(fibres) / count)
        wanted = weight * dictionary.response.signal(bval, directions @ dictionary.directions.T)
        basis, stretch = _match(fibres, wanted)
        kept = basis @ fibres
        error = np.sum((stretch @ kept - wanted) ** 2) + np.sum(fibres**2) - np.sum(kept**2)
        is_white = np.abs(np.linalg.svd(stretch, compute_uv=False) - 1).max() < _MOST_STRETCH
        if is_white and error / fibres.shape[1] < _MOST_COST * noise**2:
            maps = stretch @ basis @ chosen, basis @ chosen
            return np.full(count, bval), directions, np.full(count, weight), *maps
    return scheme.bvals[volumes], scheme.directions[volumes], np.ones(len(fibres)), chosen, chosen


def _match(fibres: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (k, m) orthonormal rows that best turn (m, d) signals into (k, d), by Procrustes.

    Then a (k, k) stretch for what is left. No table is quite even, and that bias would be the same
    in every voxel, so that neighbours would take it for a fibre.
    """
    left, _, right = np.linalg.svd(_products(wanted, fibres), full_matrices=False)
    basis, same = left @ right, np.eye(len(wanted))
    kept = basis @ fibres
    normal = _products(kept, kept) + _RIDGE * fibres.size * fibres.var(axis=0).mean() * same
    return basis, same + np.linalg.solve(normal, _products(kept, wanted - kept)).T


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("id,jd->ij", first, second)


@kernel
def _mix(
    maps: np.ndarray,
    volumes: np.ndarray,
    starts: np.ndarray,
    signal: np.ndarray,
    few: np.ndarray,
    rest: np.ndarray,
) -> None:
    """Four voxels at a time, so that no sum has to wait for its last term."""
    columns, mixed, last = as_lanes(maps), as_lanes(few), len(signal) - 1
    for first in range(0, len(signal), 4):
        voxels = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        a, b, c, d = signal[voxels[0]], signal[voxels[1]], signal[voxels[2]], signal[voxels[3]]
        for voxel in voxels:
            squares = 0.0
            for i in range(signal.shape[1]):
                squares += signal[voxel, i] * signal[voxel, i]
            rest[voxel] = squares
        for group in range(mixed.shape[1]):
            stand_ins = kept = splat(0), splat(0), splat(0), splat(0)
            for entry in range(starts[group], starts[group + 1]):
                volume = volumes[entry]
                values = a[volume], b[volume], c[volume], d[volume]
                stand_ins = _add_products(stand_ins, columns[entry, 0], values)
                kept = _add_products(kept, columns[entry, 1], values)
            for j in range(min(4, len(signal) - first)):
                mixed[first + j, group] = stand_ins[j]
                rest[first + j] = max(rest[first + j] - total(kept[j] * kept[j]), 0.0)


@step
def _add_products(sums: tuple, column: Lanes, values: tuple) -> tuple:
    return (
        sums[0] + column * values[0],
        sums[1] + column * values[1],
        sums[2] + column * values[2],
        sums[3] + column * values[3],
    )
