"""The rotation that best aligns one set of functions on the sphere with another.

A mirror is no further case: negating all three axes changes no fibre and no signal.
"""

import itertools
from functools import cache

import numpy as np

PERMUTATIONS = np.array(
    [
        np.diag(signs) @ np.eye(3)[list(order)]
        for order in itertools.permutations(range(3))
        for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    ]
)
"""(24, 3, 3) every way to flip and swap axes, simplest first. The first is the identity."""


def monomials(directions: np.ndarray, degree: int) -> np.ndarray:
    """(..., p) for (..., 3) unit vectors. They span the even harmonics up to an even `degree`."""
    x, y, z = (
        np.cumprod([np.ones_like(axis), *[axis] * degree], axis=0)
        for axis in np.moveaxis(directions, -1, 0)
    )
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    return np.stack([x[i] * y[j] * z[degree - i - j] for i, j in powers], axis=-1)


def turned_monomials(turns: np.ndarray, degree: int) -> np.ndarray:
    """(k, p * p) the flat W of each of (k, 3, 3) `turns` Q, with monomials(Q u) = W monomials(u).

    So for polynomials with coefficients c, the sum of c(Q u) over pairs of c and u is W's inner
    product with their (p, p) sum of outer products, however many pairs there are.
    """
    probes = np.random.default_rng(0).standard_normal(((degree + 1) * (degree + 2) // 2 + 4, 3))
    moved = monomials(probes @ turns.swapaxes(1, 2), degree).swapaxes(1, 2)
    return (moved @ np.linalg.pinv(monomials(probes, degree)).T).reshape(len(turns), -1)


def best_turn(products: np.ndarray, degree: int, start: np.ndarray | None = None) -> np.ndarray:
    """The (3, 3) rotation with the highest score for flat `products`, or the best near `start`."""
    if start is None:
        start = _everywhere()[np.argmax(_scores_everywhere(degree) @ products)]
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
    for size in np.radians([12, 8, 6, 4, 3, 2, 1, 0.5]):
        options = rotation(size * steps) @ start
        start = options[np.argmax(turned_monomials(options, degree) @ products)]
    return start


def rotation(vectors: np.ndarray) -> np.ndarray:
    """(k, 3, 3) the rotations about (k, 3) vectors, by their lengths in radians."""
    angles = np.linalg.norm(vectors, axis=1)[:, None, None]
    cross = np.cross(np.eye(3), vectors[:, None])
    second = np.sinc(angles / (2 * np.pi)) ** 2 / 2
    return np.eye(3) + np.sinc(angles / np.pi) * cross + second * cross @ cross


def angle_of(turns: np.ndarray) -> np.ndarray:
    """In degrees, for (..., 3, 3) rotations or their negatives."""
    traces = np.trace(turns, axis1=-2, axis2=-1) * np.sign(np.linalg.det(turns))
    return np.degrees(np.arccos(np.clip((traces - 1) / 2, -1, 1)))


def axis_of(turn: np.ndarray) -> np.ndarray:
    """The unit vector about which a (3, 3) rotation is anticlockwise."""
    axis = np.linalg.eigh(turn + turn.T)[1][:, 2]
    return axis * np.copysign(1, axis @ (turn - turn.T)[[2, 0, 1], [1, 2, 0]])


@cache
def _everywhere() -> np.ndarray:
    """About 600 rotations, none further than some 25 degrees from any other rotation."""
    vectors = np.array(list(itertools.product(np.linspace(-np.pi, np.pi, 11), repeat=3)))
    return rotation(vectors[np.linalg.norm(vectors, axis=1) <= 1.05 * np.pi])


@cache
def _scores_everywhere(degree: int) -> np.ndarray:
    return turned_monomials(_everywhere(), degree)
