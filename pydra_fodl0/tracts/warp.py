"""A smooth map from an atlas's space to a scan's, and the two steps that find it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, sparse

from pydra_fodl0.tracts.atlas import Atlas
from pydra_fodl0.tracts.fibres import Fibres
from pydra_fodl0.tracts.grid import Grid, corner_weights, transform
from pydra_fodl0.tracts.matching import Field, onto_grid, relative_sizes

_KNOTS = 6.0  # mm between the coefficients of the last step's shifts
_REACH = 10.0  # mm: the Gaussian that smooths them
_STIFFNESS = 5e-5
_HALF_STEP = 2.0  # mm along a streamline, over which its tangent is carried


@dataclass(frozen=True, eq=False)
class Warp:
    """x goes to y + u(y), where y is its image under an affine."""

    affine: np.ndarray
    grid: Grid
    shifts: np.ndarray
    """(X, Y, Z, 3) u on the grid, in mm."""

    def _shift(self, points: np.ndarray) -> np.ndarray:
        voxels, sides = self.grid.corners(points.reshape(-1, 3))
        around = self.shifts.reshape(-1, 3).take(voxels, axis=0)
        return np.einsum("kn,kni->ni", corner_weights(sides), around).reshape(points.shape)

    def carry(self, points: np.ndarray) -> np.ndarray:
        """Where (..., 3) points of the atlas lie in the scan."""
        placed = transform(self.affine, points)
        return placed + self._shift(placed)

    def carry_with_tangents(
        self, points: np.ndarray, tangents: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same with their tangents, which do not stay of length one."""
        ahead, behind = (self.carry(points + way * _HALF_STEP * tangents) for way in (1, -1))
        return (ahead + behind) / 2, ahead - behind

    def carry_back(self, points: np.ndarray) -> np.ndarray:
        """Where (..., 3) points of the scan lie in the atlas, by damped fixed-point iteration."""
        placed = points - self._shift(points)
        for _ in range(10):
            placed += 0.7 * (points - placed - self._shift(placed))
        return transform(np.linalg.inv(self.affine), placed)


def match_images(fibres: Fibres, atlas: Atlas, warp: Warp) -> Warp:
    """Find the shifts with DIPY's SyN, from the atlas's white matter to the scan's total density.

    Where either image is unknown, the scan's is given the atlas's values, which pull nowhere.
    The steps are few and smooth: more of them fit the cortex's folds, and bend the tracts.
    """
    from dipy.align import VerbosityLevels
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    grid, centres = warp.grid, warp.grid.centres()
    moving = atlas.white_at(transform(np.linalg.inv(warp.affine), centres))
    static = onto_grid(fibres, relative_sizes(fibres).sum(1, keepdims=True), grid)[..., 0]
    known = (fibres.rows_at(centres) >= 0) & (atlas.has_template | (moving > 0.3))
    if not moving[known].any() or not static[known].any():
        return warp
    metric = CCMetric(3, sigma_diff=4, radius=4)
    syn = SymmetricDiffeomorphicRegistration(metric, level_iters=[4, 4], inv_iter=5)
    syn.verbosity = VerbosityLevels.NONE
    found = syn.optimize(
        np.where(known, static, moving),
        moving,
        static_grid2world=grid.affine,
        moving_grid2world=grid.affine,
    )
    return replace(warp, shifts=np.asarray(found.get_backward_field(), np.float32))


def match_directions(
    fibres: Fibres,
    field: Field,
    points: np.ndarray,
    tangents: np.ndarray,
    warp: Warp,
    weight: float,
) -> Warp:
    """Add the smooth shifts that best lay the atlas's tangents along the scan's fibres.

    They are a Gaussian blur of coefficients c, which minimise |c|²/2 less the mean score of the
    points times `weight` over the stiffness: the most probable field of a Gaussian process.
    """
    seen = fibres.rows_at(warp.carry(points)) >= 0
    if not seen.any():
        return warp
    ends = np.concatenate([points[seen] + way * _HALF_STEP * tangents[seen] for way in (1, -1)])
    centres = warp.grid.centres()
    knots = Grid.around(centres.reshape(-1, 3), _KNOTS, 0)
    spread, start = _interpolation(knots, transform(warp.affine, ends)), warp.carry(ends)
    gain = (2 * np.sqrt(np.pi) * _REACH / _KNOTS) ** 1.5  # so that unit noise gives shifts of 1 mm

    def smooth(values: np.ndarray) -> np.ndarray:
        return gain * knots.smooth(values.reshape(*knots.shape, 3), _REACH).reshape(-1, 3)

    def cost(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        ahead, behind = np.split(start + spread @ smooth(coefficients), 2)
        score, by_place, by_tangent = field.score((ahead + behind) / 2, ahead - behind)
        by_end = np.concatenate([by_place / 2 + by_tangent, by_place / 2 - by_tangent])
        scale = weight / (_STIFFNESS * len(points))
        slope = coefficients - scale * smooth(spread.T @ by_end).ravel()
        return coefficients @ coefficients / 2 - scale * score, slope

    zero = np.zeros(3 * spread.shape[1])
    best = optimize.minimize(cost, zero, jac=True, method="L-BFGS-B", options={"maxfun": 30}).x
    added = _interpolation(knots, centres.reshape(-1, 3)) @ smooth(best)
    return replace(warp, shifts=warp.shifts + added.reshape(centres.shape).astype(np.float32))


def _interpolation(grid: Grid, points: np.ndarray) -> sparse.csr_array:
    """(n, voxels) trilinear weights."""
    voxels, sides = grid.corners(points)
    entries = corner_weights(sides).T.ravel(), voxels.T.ravel(), np.arange(0, voxels.size + 1, 8)
    return sparse.csr_array(entries, shape=(len(points), int(np.prod(grid.shape))))
