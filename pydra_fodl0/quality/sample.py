"""The voxels on which a scan is checked, and how each volume follows from the others."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre

from pydra_fodl0.model.signal.scheme import Scheme

_VOXELS = 20_000  # a few hundred in each slice of a brain
_MOST_VALUES = 2_500_000
_PATTERN_VOXELS = 3000  # of them, for whatever is measured voxel by voxel
_DEPTH = 2  # voxels: nearer the mask's edge, motion and eddy currents change the signal
_DARK = 0.15  # of a bright voxel's S0
_STIFFNESSES = (0.03, 0.3, 3.0, 30.0)
_RADIAL_DAMPING = 0.3  # for each power of b: the shells of a voxel have much the same shape
_DEGREE_STIFFNESS = {0: 1e-9, 2: 1.0, 4: 12.0, 6: 100.0}


class Stack(Protocol):
    """The N volumes of a scan that are in use, weighted or not, as float32."""

    def row(self, index: int, /) -> np.ndarray:
        """One volume, flat, with the first axis running fastest."""

    def columns(self, indices: np.ndarray, rows: np.ndarray | None = None, /) -> np.ndarray:
        """(k, N) a copy of the values at rising flat indices of the grid, or those of some rows."""


@dataclass(frozen=True, eq=False)
class Series:
    """The N volumes that are checked."""

    stack: Stack
    anatomy: np.ndarray
    mean_weighted: np.ndarray
    """(X, Y, Z) the mean unweighted and weighted images."""
    usable: np.ndarray
    """(X, Y, Z) bool: the n voxels that are checked."""
    scheme: Scheme
    weighted: np.ndarray
    """(N,) bool: the volumes of `scheme`."""
    spacing: np.ndarray
    threads: int = 1
    """How many may work on its volumes at once."""

    @cached_property
    def indices(self) -> np.ndarray:
        """(n,) the usable voxels' flat indices on the grid."""
        return np.flatnonzero(self.usable.T)

    @cached_property
    def design(self) -> "Design":
        return make_design(self.scheme, self.weighted)


@dataclass(frozen=True, eq=False)
class Sample:
    """Some voxels from the depth of the mask, in every volume that is in use."""

    values: np.ndarray
    """(n, N) float32 signal over S0, or over the median S0 where that is larger."""
    positions: np.ndarray
    """(n, 3) indices on the grid."""
    voxels: np.ndarray
    """(n,) numbers among the usable voxels."""
    scales: np.ndarray
    """(n,) S0 over what the values were divided by."""
    share: float
    """Of the voxels in the depth of the mask."""
    few: np.ndarray
    """Indices of an even share of the voxels."""

    @property
    def means(self) -> np.ndarray:
        """(N,) of each volume."""
        return self.values.mean(axis=0, dtype=float)


def draw_sample(series: Series) -> Sample:
    """Voxels spread evenly over the ranks of brightness, so that storage order does not matter."""
    deep = _deep(usable := series.usable)
    indices = np.flatnonzero((deep if 4 * deep.sum() > usable.sum() else usable).T)
    s0, weighted = (
        image.ravel(order="F")[indices] for image in (series.anatomy, series.mean_weighted)
    )
    ranked = np.argsort(s0 + np.float32(0.01) * weighted)
    ranked = ranked[s0[ranked] >= _DARK * s0[ranked[int(0.9 * len(ranked))]]]
    count = min(len(ranked), _VOXELS, max(_MOST_VALUES // len(series.weighted), _PATTERN_VOXELS))
    ranked = ranked[np.linspace(0, len(ranked) - 1, count).astype(int)]
    rising = np.sort(ranked)
    divisors = np.maximum(s0[rising], s0[ranked[len(ranked) // 2]])
    values = finite(series.stack.columns(indices[rising]))
    values = np.asfortranarray(values)
    np.clip(np.divide(values, divisors[:, None], out=values), -1e3, 1e3, out=values)
    positions = np.stack(np.unravel_index(indices[rising], usable.shape, order="F"), axis=1)
    few = np.searchsorted(rising, ranked[:: 1 + (count - 1) // _PATTERN_VOXELS])
    voxels = np.searchsorted(series.indices, indices[rising])
    scales, share = s0[rising] / divisors, count / len(indices)
    return Sample(values, positions, voxels, scales, share, few)


def finite(values: np.ndarray) -> np.ndarray:
    """The values, with zero for NaN and infinity."""
    is_finite = np.isfinite(values)
    return values if is_finite.all() else np.where(is_finite, values, np.float32(0))


def _deep(mask: np.ndarray) -> np.ndarray:
    """The voxels from which `_DEPTH` steps along any axis end in the mask, or off the grid."""
    deep = mask.copy(order="K")
    for axis in range(3):
        inside, target = np.moveaxis(mask, axis, 0), np.moveaxis(deep, axis, 0)
        target[_DEPTH:] &= inside[:-_DEPTH]
        target[:-_DEPTH] &= inside[_DEPTH:]
    return deep


@dataclass(frozen=True, eq=False)
class Design:
    """Smooth functions of b and direction, at each of N volumes. They assume no kind of tissue."""

    columns: np.ndarray
    """(N, p)"""
    degrees: np.ndarray
    """(p,) the harmonic degree of each column."""
    shell_of: np.ndarray
    """(N,) the shell of each volume, from 0, and -1 for an unweighted one."""

    def __len__(self) -> int:
        return len(self.shell_of)

    def __getitem__(self, volumes: np.ndarray) -> "Design":
        return Design(self.columns[volumes], self.degrees, self.shell_of[volumes])

    @property
    def lacks_shells(self) -> bool:
        """Whether the weighted volumes are spread thinly over many b-values."""
        sizes = np.bincount(self.shell_of[self.shell_of >= 0])
        return len(sizes) > 4 and bool(np.median(sizes) < 6)

    def shell_medians(self, values: np.ndarray) -> np.ndarray:
        """(N,) for each volume, the upper median of the (N,) values on its shell."""
        _, shells, sizes = np.unique(self.shell_of, return_inverse=True, return_counts=True)
        return values[np.lexsort([values, shells])][np.cumsum(sizes) - (sizes + 1) // 2][shells]

    def up_to(self, degree: int) -> np.ndarray:
        """(N, q) the columns of at most this degree."""
        return self.columns[:, self.degrees <= degree]

    def residual_maker(self, stiffness: float) -> np.ndarray:
        """(N, N) M, with M y the residual of a ridge fit that damps the higher degrees.

        ``(M y)[v] / M[v, v]`` is by how much volume v exceeds its prediction from the others.
        """
        ridge = stiffness * np.array([_DEGREE_STIFFNESS[degree] for degree in self.degrees])
        fit = np.linalg.solve(self.columns.T @ self.columns + np.diag(ridge), self.columns.T)
        return np.eye(len(self.columns)) - self.columns @ fit

    def best_residual_maker(self, values: np.ndarray) -> np.ndarray:
        """The one that best predicts each volume of (n, N) values from the others."""
        products = values.T.astype(float) @ values

        def error(maker: np.ndarray) -> float:
            squares = np.sum(maker @ products * maker, axis=1)
            return float(np.median(squares / np.maximum(np.diag(maker), 1e-6) ** 2))

        return min(map(self.residual_maker, _STIFFNESSES), key=error)


def make_design(scheme: Scheme, weighted: np.ndarray) -> Design:
    """For a series whose (N,) `weighted` volumes are those of `scheme`, and the rest unweighted."""
    roots = np.sqrt(scheme.bvals)
    spread = np.ptp(roots) > 0.02 * roots.max()
    order = min(max(len(scheme.shells) - 1, int(spread)), 4)
    radial = legendre.legvander(2 * (roots - roots.min()) / max(np.ptp(roots), 1e-9) - 1, order)
    blocks, degrees = [radial], [0] * (order + 2)
    for degree, terms in ((2, 3), (4, 2), (6, 1)):
        damped = (radial * _RADIAL_DAMPING ** np.arange(order + 1))[:, :terms]
        block = damped[:, :, None] * _harmonics(scheme.directions, degree)[:, None]
        blocks.append(block.reshape(len(scheme), -1))
        degrees += [degree] * blocks[-1].shape[1]
    columns = np.zeros((len(weighted), len(degrees)))
    columns[:, 0], columns[weighted, 1:] = ~weighted, np.hstack(blocks)
    shell_of = np.full(len(weighted), -1)
    shell_of[weighted] = scheme.shell_of
    return Design(columns, np.array(degrees), shell_of)


def _harmonics(directions: np.ndarray, degree: int) -> np.ndarray:
    """(m, 2 degree + 1) harmonics of mean square one, with no compiled kernel to load.

    By the addition theorem, Legendre polynomials about enough axes span a degree's harmonics,
    and their values at those axes are their inner products.
    """
    axes = np.random.default_rng(0).standard_normal((6 * degree, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    polynomial, count = legendre.Legendre.basis(degree), 2 * degree + 1
    strengths, mixes = np.linalg.eigh(polynomial(axes @ axes.T))
    return polynomial(directions @ axes.T) @ mixes[:, -count:] * np.sqrt(count / strengths[-count:])
