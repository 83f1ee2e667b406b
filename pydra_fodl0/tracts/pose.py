"""The affine that lays an atlas on a scan, from the directions of both."""

from collections.abc import Iterable

import numpy as np
from nibabel.affines import from_matvec
from scipy import fft, optimize
from scipy.spatial.transform import Rotation

from pydra_fodl0.tracts.atlas import Atlas
from pydra_fodl0.tracts.fibres import Fibres
from pydra_fodl0.tracts.grid import Grid, transform
from pydra_fodl0.tracts.matching import STEP, Field, onto_grid, relative_sizes

_COARSE = 8.0  # mm
_SEARCH_POINTS = 6000
_RADIUS = 50.0  # mm: a typical distance from the middle of a brain, to weigh turns against shifts
_SHEAR_COST = 0.5  # of score, for each unit of squared anisotropic strain


def likely_turns() -> np.ndarray:
    """(n, 3, 3) how a head may lie in a scanner: mostly nodding, and smaller than a template."""
    angles = [
        (x, y, z)
        for x in (-40, -20, 0, 20, 40)
        for y, z in ((0, 0), (20, 0), (-20, 0), (0, 20), (0, -20))
    ]
    return 0.92 * Rotation.from_euler("xyz", angles, degrees=True).as_matrix()


def all_turns() -> np.ndarray:
    """(n, 3, 3) rotations within about 25 degrees of any, at an adult's size and an infant's."""
    turns = Rotation.create_group("I").as_matrix()
    nudges = Rotation.from_rotvec(np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)] * 0.45).as_matrix()
    every = (turns[:, None] @ nudges).reshape(-1, 3, 3)
    return np.concatenate([0.92 * every, likely_turns() * 0.75, likely_turns() * 0.55])


def _deviators(axes: np.ndarray) -> np.ndarray:
    """(..., 5) whose dot product for two unit axes is their squared cosine less a third."""
    x, y, z = np.moveaxis(axes, -1, 0)
    parts = [2 * x * y, 2 * x * z, 2 * y * z, x * x - y * y, (2 * z * z - x * x - y * y) / 3**0.5]
    return np.stack(parts, axis=-1) / 2**0.5


def search(
    fibres: Fibres, points: np.ndarray, tangents: np.ndarray, turns: Iterable[np.ndarray], keep: int
) -> list[np.ndarray]:
    """The best affines among the (3, 3) `turns` of an atlas's points, each with its best shift.

    Every shift is tried at once, as a cross-correlation of orientation tensors on a coarse grid.
    """
    points, tangents = points[:_SEARCH_POINTS], tangents[:_SEARCH_POINTS]
    centre = points.mean(0)
    grid = Grid.around(fibres.positions, _COARSE, 5 * _COARSE, 24)
    grid = Grid(tuple(fft.next_fast_len(n, real=True) for n in grid.shape), grid.affine)
    middle = transform(grid.affine, np.array(grid.shape) // 2)
    tensors = np.einsum("np,npc->nc", relative_sizes(fibres), _deviators(fibres.directions[:-1]))
    scan = fft.rfftn(
        grid.smooth(grid.count(fibres.positions, tensors), _COARSE / 2), axes=(0, 1, 2)
    )
    found = []
    for turn in turns:
        size = np.cbrt(abs(np.linalg.det(turn)))
        atlas = grid.count(
            (points - centre) @ turn.T + middle, _deviators(tangents @ turn.T / size)
        )
        spectrum = np.einsum("xyzc,xyzc->xyz", scan, fft.rfftn(atlas, axes=(0, 1, 2)).conj())
        match = fft.irfftn(spectrum, grid.shape) / np.linalg.norm(atlas)
        shift = np.array(np.unravel_index(match.argmax(), grid.shape))
        place = transform(grid.affine, (shift + np.array(grid.shape) // 2) % grid.shape)
        found.append((match.max(), from_matvec(turn, place - turn @ centre)))
    return [affine for _, affine in sorted(found, key=lambda pair: -pair[0])[:keep]]


def fit_affine(
    fibres: Fibres, field: Field, points: np.ndarray, tangents: np.ndarray, affine: np.ndarray
) -> np.ndarray:
    """Climb the field's score from `affine`.

    Only the points that start in view count, or the atlas would be squeezed into a slab.
    """
    seen = fibres.rows_at(transform(affine, points)) >= 0
    if np.count_nonzero(seen) < 12:
        return affine
    centre = points[seen].mean(0)
    points, tangents = (points[seen] - centre).astype(float), tangents[seen].astype(float)

    def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        matrix, shift = parameters[:9].reshape(3, 3) / _RADIUS, parameters[9:]
        score, by_place, by_tangent = field.score(points @ matrix.T + shift, tangents @ matrix.T)
        left, stretches, right = np.linalg.svd(matrix)
        strain = np.log(stretches) - np.log(stretches).mean()
        by_matrix = (by_place.T @ points + by_tangent.T @ tangents) / len(points)
        by_matrix -= 2 * _SHEAR_COST * (left * strain / stretches) @ right
        value = score / len(points) - _SHEAR_COST * strain @ strain
        return -100 * value, -100 * np.r_[by_matrix.ravel() / _RADIUS, by_place.mean(0)]

    start = np.r_[affine[:3, :3].ravel() * _RADIUS, transform(affine, centre)]
    limits = [(value - 10, value + 10) for value in start]
    best = optimize.minimize(
        cost,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=limits,
        options={"maxfun": 30, "ftol": 1e-5},
    ).x
    matrix = best[:9].reshape(3, 3) / _RADIUS
    return from_matvec(matrix, best[9:] - matrix @ centre)


def fit_template(fibres: Fibres, atlas: Atlas) -> np.ndarray:
    """DIPY's affine from the template to the total density, for bundles too few to fix one."""
    from dipy.align import imaffine, transforms

    grid = Grid.around(fibres.positions, STEP, 4 * STEP, 20)
    static = onto_grid(fibres, relative_sizes(fibres).sum(1, keepdims=True), grid)[..., 0]
    static *= fibres.rows_at(grid.centres()) >= 0
    at = fibres.grid.indices(grid.centres())
    scanned = ((at > 1) & (at < np.array(fibres.grid.shape) - 2)).all(-1).astype(np.int32)
    grids = {"static_grid2world": grid.affine, "moving_grid2world": atlas.grid.affine}
    back = imaffine.transform_centers_of_mass(static, grid.affine, atlas.white, atlas.grid.affine)
    search = imaffine.AffineRegistration(level_iters=[40], sigmas=[1], factors=[2], verbosity=0)
    for kind in (transforms.RigidIsoScalingTransform3D, transforms.AffineTransform3D):
        back = search.optimize(
            static,
            atlas.white,
            kind(),
            None,
            starting_affine=back.affine,
            static_mask=scanned,
            **grids,
        )
    return np.linalg.inv(back.affine)
