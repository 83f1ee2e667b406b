"""How well streamlines run along a scan's fibres, as a smooth function of where they lie.

A fibre of size a and axis v gives a tangent t the score a ((t.v)^d - 1/(d+1)), whose mean over all
t is zero: tissue with no fibre neither draws a tract nor repels it. As (t.v)^d is a sum of products
of monomials in t and in v, a voxel's fibres add up to one polynomial, whose coefficients can be
smoothed and interpolated like any image.
"""

from functools import cache, reduce
from itertools import product
from math import factorial

import numpy as np
from scipy import ndimage

from pydra_fodl0.tracts.fibres import Fibres
from pydra_fodl0.tracts.grid import Grid, corner_weights

STEP = 3.0  # mm: the grid on which the registration works
_DEGREE = 4  # the lowest that tells crossing fibres apart
_LEAST_SIDE = 20  # voxels of it, for the windows of SyN
_FULL = 60  # centile of the total density in voxels with fibres. More than that counts no more


@cache
def _terms(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """(m, 3) powers of x, y and z, and (m,) multinomial coefficients."""
    powers = [p for p in product(range(degree + 1), repeat=3) if sum(p) == degree]
    counts = [factorial(degree) / np.prod([factorial(k) for k in p]) for p in powers]
    return np.array(powers), np.array(counts, np.float32)


def monomials(vectors: np.ndarray, degree: int) -> np.ndarray:
    """(n, m) monomials of one degree in (n, 3) vectors."""
    table = np.ones((degree + 1, 3, len(vectors)), np.float32)
    for power in range(degree):
        table[power + 1] = table[power] * vectors.T
    x, y, z = _terms(degree)[0].T
    return np.ascontiguousarray((table[x, 0] * table[y, 1] * table[z, 2]).T)


def polynomials(axes: np.ndarray, degree: int) -> np.ndarray:
    """(n, m) coefficients of (t.v)^d - 1/(d+1) on the unit sphere, for (n, 3) unit axes v."""
    powers, counts = _terms(degree)
    halves = dict(zip(map(tuple, 2 * _terms(degree // 2)[0]), _terms(degree // 2)[1], strict=True))
    one = np.array([halves.get(tuple(p), 0) for p in powers], np.float32)  # (t.t)^(d/2)
    return counts * monomials(axes, degree) - one / (degree + 1)


def relative_sizes(fibres: Fibres) -> np.ndarray:
    """(n, p) sizes that sum to one in a voxel of sound white matter, and never to more."""
    total = fibres.sizes[:-1].sum(1, keepdims=True)
    full = np.percentile(total[total > 0], _FULL) if total.any() else 1
    return (fibres.sizes[:-1] / np.maximum(total, full)).astype(np.float32)


def onto_grid(fibres: Fibres, values: np.ndarray, grid: Grid) -> np.ndarray:
    """(n, c) values of the fitted voxels as (X, Y, Z, c) on a grid, whatever their size.

    What was not fitted takes the nearest value that was, so that the edge of a slab or of a
    mask is no feature to register to.
    """
    nearest = ndimage.distance_transform_edt(
        fibres.rows < 0, fibres.grid.spacing, return_distances=False, return_indices=True
    )
    filled = fibres.rows[tuple(nearest)]
    blur = np.sqrt(np.maximum((grid.spacing[0] / fibres.grid.spacing) ** 2 - 1, 0)) / 2.355
    voxels, sides = fibres.grid.corners(grid.centres().reshape(-1, 3))
    weights, result = corner_weights(sides), []
    for column in values.T:
        volume = ndimage.gaussian_filter(column[filled], blur, mode="nearest", truncate=3)
        result.append(np.einsum("kn,kn->n", weights, volume.take(voxels)))
    return np.stack(result, axis=-1).reshape(*grid.shape, -1)


class Field:
    """The polynomial of a scan's fibres at each place."""

    def __init__(self, fibres: Fibres) -> None:
        self.grid = Grid.around(fibres.positions, STEP, 2 * STEP, _LEAST_SIDE)
        sizes, axes = fibres.sizes[:-1], fibres.directions[:-1]
        if sizes.any():  # a large fibre counts as a middling one, or tracts would shun crossings
            sizes = np.minimum(sizes / np.median(sizes[sizes > 0]), 1)
        each = (
            s[:, None] * polynomials(a, _DEGREE)
            for s, a in zip(sizes.T, axes.swapaxes(0, 1), strict=True)
        )
        self._sharp = self._values = onto_grid(fibres, reduce(np.add, each), self.grid)

    def blur(self, sigma: float) -> None:
        """From now on, see the fibres through a Gaussian of `sigma` mm."""
        self._values = self.grid.smooth(self._sharp, sigma, "nearest") if sigma else self._sharp

    def score(
        self, points: np.ndarray, tangents: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The summed score of (n, 3) points and tangents of any length, and its gradients."""
        lengths = np.linalg.norm(tangents, axis=1, keepdims=True)
        axes = (tangents / lengths).astype(np.float32)
        voxels, sides = self.grid.corners(points.astype(np.float32))
        around = self._values.reshape(-1, self._values.shape[-1]).take(voxels, axis=0)
        scores = np.einsum("knm,nm->kn", around, monomials(axes, _DEGREE))
        weights = corner_weights(sides)
        by_place = np.empty((len(points), 3))
        for axis in range(3):
            slopes = sides.copy()
            slopes[:, axis] = [[-1 / STEP], [1 / STEP]]
            by_place[:, axis] = np.einsum("kn,kn->n", corner_weights(slopes), scores)
        here, lower = np.einsum("kn,knm->nm", weights, around), monomials(axes, _DEGREE - 1)
        powers = _terms(_DEGREE)[0]
        by_axis = np.stack(  # lowering one power keeps the order of the terms that have it
            [
                np.einsum("nm,nm,m->n", here[:, k > 0], lower, k[k > 0].astype("f4"))
                for k in powers.T
            ],
            1,
        )
        by_axis -= axes * np.einsum("ni,ni->n", axes, by_axis)[:, None]
        return float((weights * scores).sum(dtype=float)), by_place, by_axis / lengths
