"""Whether fibres continue into the voxels they point at, as they do with the right table.

Turning or mirroring the table turns every tensor alike, so neighbours agree as well as before.
What breaks is where a tensor points: no longer along its own bundle. So each seed's agreement with
the voxels a step away is taken as a function of the step's direction, and the table's fault is the
rotation that brings the seeds' directions to where those functions are highest.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pydra_fodl0.model.signal.tensor import decompose, fractional_anisotropy
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.quality.filters import bright_level
from pydra_fodl0.quality.table import rotations
from pydra_fodl0.quality.table.rotations import PERMUTATIONS, angle_of

MOST_ANGLE = 9.0  # degrees: anatomy alone gives up to 4
LEAST_GAIN = 0.2  # of the coherence after a flip: thick or curved bundles gain a little by any turn
_SEEDS, _LEAST_SEEDS = 4000, 200
_STEPS = (2.0, 3.0)  # in lengths of a voxel's longest side
_BLOCK = 4  # in the same: the side of the blocks of seeds that count as independent
_DEGREE = 4
_LEAST_Z = 3.5  # standard errors
_MOST_ERROR = 3.2  # degrees: a small angle is given only if it is known this well
_LEAST_BLOCKS = 60  # and from as many blocks
_LEAST_COHERENCE = 0.03  # below it, the fibres line up no better than chance
_BUNDLES, _CONE = 4, np.cos(np.radians(12))
_TIE = 0.85  # of the best gain


@dataclass(frozen=True, eq=False)
class Alignment:
    """How a table lies against the anatomy."""

    turn: np.ndarray | None = None
    """(3, 3) the rotation that its world vectors need. None if the scan cannot tell."""
    flips: tuple[np.ndarray, ...] = ()
    """The (3, 3) signed permutations of its own vectors that mend it: several if they tie."""
    gain: float | None = None
    """The share of the coherence that is owed to such a flip. None if the scan cannot tell."""

    @property
    def angle(self) -> float | None:
        """In degrees."""
        return None if self.turn is None else float(angle_of(self.turn))


def align_table(voxels: Voxels, axes: np.ndarray) -> Alignment:
    """Test the table of some voxels, whose axes in the world are the columns of `axes`."""
    seeds = _choose_seeds(voxels)
    if len(seeds) < _LEAST_SEEDS:
        return Alignment()
    directions, agreement = _agreement(voxels, seeds)
    terms = rotations.monomials(directions, _DEGREE)
    # A few straight bundles may suit another table by their outline alone: a block of parallel
    # fibres need not be longest along them. So the other directions must bear a result out.
    is_rare = ~_in_commonest(directions)
    places = voxels.positions[seeds] * voxels.spacing // (_BLOCK * voxels.spacing.max())
    blocks = np.unique(places @ [1, 1e4, 1e8], return_inverse=True)[1]
    every, rare = (
        _Blocks.of(agreement[some], terms[some], blocks[some]) for some in (np.s_[:], is_rare)
    )
    if rare.sizes.sum() < _LEAST_SEEDS:
        return Alignment()
    turn = rotations.best_turn(every.products.sum(axis=0), _DEGREE)
    options = np.vstack([axes @ PERMUTATIONS @ axes.T, [turn]])

    def is_clear(least_z: float) -> np.ndarray:
        borne_out = rare.gains(options, least_z / 2, LEAST_GAIN / 2) > 0
        return borne_out & (every.gains(options, least_z, LEAST_GAIN) > 0)

    gains = every.gains(options, 0, LEAST_GAIN)
    is_precise = (
        len(rare.sizes) >= _LEAST_BLOCKS
        and is_rare.mean() > 0.5
        and rare.coherence(turn) > 2 * _LEAST_COHERENCE
        and every.error(turn) < _MOST_ERROR
    )
    is_known = is_precise or is_clear(2 * _LEAST_Z)[-1]
    # A flip must explain the rotation, as far as that is known.
    explains = (
        angle_of(options @ turn.T) < MOST_ANGLE
        if is_precise
        else gains > 0.75 * is_known * gains[-1]
    )
    gains = (gains * explains)[:-1] * is_clear(_LEAST_Z)[:-1].any()
    flips = tuple(PERMUTATIONS[gains > _TIE * gains.max()])
    gain = float(gains.max() / every.coherence(options[np.argmax(gains)])) if flips else 0.0
    return Alignment(turn if is_known else None, flips, gain)


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Seeds in blocks of space. Seeds of one bundle share their errors, but blocks hardly do."""

    products: np.ndarray
    """(blocks, p * p) the sums that `rotations.turned_monomials` scores."""
    sizes: np.ndarray

    @classmethod
    def of(cls, agreement: np.ndarray, terms: np.ndarray, blocks: np.ndarray) -> "_Blocks":
        order, sizes = np.argsort(blocks, kind="stable"), np.unique(blocks, return_counts=True)[1]
        products = np.einsum("si,sj->sij", agreement[order], terms[order]).astype(np.float32)
        sums = np.add.reduceat(products, np.cumsum(sizes) - sizes) if len(sizes) else products
        return cls(sums.reshape(-1, terms.shape[1] ** 2), sizes)

    def scores(self, turns: np.ndarray) -> np.ndarray:
        """(turns, blocks)"""
        return rotations.turned_monomials(turns, _DEGREE) @ self.products.T

    def coherence(self, turn: np.ndarray) -> float:
        """How much better a seed agrees along its turned direction than along any, on average."""
        return float(self.scores(turn[None]).sum() / self.sizes.sum())

    def gains(self, turns: np.ndarray, least_z: float, least_share: float) -> np.ndarray:
        """Each turn's rise in coherence over the first's, or zero if small or maybe chance."""
        scores = self.scores(turns)
        rises, total = scores - scores[0], self.sizes.sum()
        gains, levels = rises.sum(axis=1) / total, scores.sum(axis=1) / total
        errors = np.linalg.norm(rises - gains[:, None] * self.sizes, axis=1) / total
        is_clear = gains > np.maximum(least_z * errors, least_share * levels)
        return gains * (is_clear & (levels > _LEAST_COHERENCE) & (len(self.sizes) > 27))

    def error(self, turn: np.ndarray) -> float:
        """The standard error of the best `turn`, in degrees, from each block's pull on it."""
        size = 0.05
        steps = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
        scores = self.scores(rotations.rotation(size * steps) @ turn)
        pairs = steps[:, :, None] * steps[:, None, :]
        fit = (
            np.linalg.pinv(np.column_stack([steps, pairs.reshape(-1, 9) / 2, np.ones(27)])) @ scores
        )
        curvature = fit[3:12].sum(axis=1).reshape(3, 3)
        return float(np.degrees(size * np.linalg.norm(np.linalg.pinv(curvature) @ fit[:3])))


def _in_commonest(directions: np.ndarray) -> np.ndarray:
    """(n,) bool: whether each direction lies in one of the few fullest narrow cones."""
    near = np.abs(directions[:: 1 + len(directions) // 300] @ directions.T) > _CONE
    taken = np.zeros(len(directions), bool)
    for _ in range(_BUNDLES):
        taken |= near[np.argmax(np.count_nonzero(near & ~taken, axis=1))]
    return taken


def _choose_seeds(voxels: Voxels) -> np.ndarray:
    """An even sample of the most anisotropic quarter of the voxels that are not dark."""
    lit = np.flatnonzero(voxels.s0 >= 0.2 * bright_level(voxels.s0[:: 1 + len(voxels) // 20_000]))
    lit = lit[:: 1 + len(lit) // (10 * _SEEDS)]
    anisotropy = fractional_anisotropy(voxels.tensors[lit])
    ranked = lit[anisotropy >= np.quantile(anisotropy, 0.75)]
    return ranked[np.linspace(0, len(ranked) - 1, min(len(ranked), _SEEDS)).astype(int)]


def _agreement(voxels: Voxels, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The seeds' (n, 3) directions, and their agreement as (n, p) polynomials in a step's way.

    Agreement is the anisotropy found along the seed's direction, over the seed's own, from -1 to 1.
    Each polynomial has a mean of zero, which also stands for every step that leaves the mask.
    """
    to_world = voxels.affine[:3, :3]
    headings = np.array(list(itertools.product(range(-2, 3), repeat=3)))[63:]  # half of all ways
    headings = headings / np.linalg.norm(headings, axis=1, keepdims=True)
    lengths = np.reshape(_STEPS, (-1, 1, 1)) * voxels.spacing.max() / voxels.spacing
    steps = np.unique(np.rint(lengths * headings).reshape(-1, 3).astype(int), axis=0)
    reach = np.abs(steps).max(axis=0)
    numbers = np.full(voxels.mask.shape + 2 * reach, -1, np.int32)
    numbers[tuple((voxels.positions + reach).T)] = np.arange(len(voxels))
    strides = np.array(numbers.strides) // numbers.itemsize
    starts = (voxels.positions[seeds] + reach) @ strides

    # Noise scatters one bundle's seeds among many directions, but not their neighbourhoods' means.
    near = numbers.take(starts[:, None] + [0, *strides, *-strides])
    around = np.mean(voxels.tensors[np.where(near < 0, seeds[:, None], near)], axis=1)
    directions = decompose(around)[1]
    x, y, z = directions.T.astype(np.float32)
    # Times a tensor: the diffusivity along the direction, less the mean diffusivity.
    probes = np.stack(
        [x * x - 1 / 3, y * y - 1 / 3, z * z - 1 / 3, 2 * x * y, 2 * x * z, 2 * y * z]
    )
    probes /= np.maximum(np.einsum("sk,ks->s", around, probes), 1e-9)
    reached = numbers.take(starts[:, None] + np.outer([1, -1], steps @ strides).ravel())
    found = (voxels.tensors.take(reached, axis=0) @ probes.T[:, :, None])[..., 0].clip(-1, 1)
    inside = reached >= 0
    found -= np.sum(found * inside, axis=1, keepdims=True) / inside.sum(axis=1)[:, None].clip(1)
    ways = steps @ to_world.T
    ways = np.tile(ways / np.linalg.norm(ways, axis=1, keepdims=True), (2, 1))
    return directions, (found * inside) @ np.linalg.pinv(rotations.monomials(ways, _DEGREE)).T
