"""Whether a table's directions can tell where a fibre points."""

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import SERIOUS, WARNING, Finding

_DISTINCT = 2.0  # degrees
_REPEATED = 8.0  # degrees: motion correction turns the repeats of a direction a little apart
_MOST_NOISE = (3.0, 6.0)  # times that of an even spread: for a warning, and for a serious one
_LEAST_ACROSS = 0.6  # of what an even spread gives


def judge_directions(directions: np.ndarray, name: str) -> list[Finding]:
    """Findings for the (m, 3) unit vectors of the table called `name`, unless they are useless."""
    if (count := _count_distinct(directions, _DISTINCT)) < 6:
        raise InputError(
            f"{name} has {count} distinct direction{'' if count == 1 else 's'} on the weighted "
            "volumes in use, but fibres need at least six. Is this a trace or ADC scan?"
        )
    if noise_gain(directions) > 1e3:
        raise InputError(
            f"The directions in {name} lie on one cone or in one or two planes, so they cannot "
            "tell where a fibre points. Is a row of the table missing or repeated?"
        )
    return judge_coverage(directions, name)


def judge_coverage(directions: np.ndarray, name: str) -> list[Finding]:
    """Findings for (m, 3) unit vectors that are too few, or spread unevenly."""
    found, noise = [], noise_gain(directions)
    if _count_distinct(directions, _REPEATED) <= 6:
        message = (
            "Six directions are too few to resolve a crossing, however often they are repeated. "
            "Trust only the first peak, which is about the tensor's direction."
        )
        found.append(Finding("six-directions", WARNING, message))
    if noise > _MOST_NOISE[0] or _least_across(directions) < _LEAST_ACROSS:
        message = (
            f"The directions in {name} cover the sphere unevenly, so fibres in some directions "
            f"will be misplaced or lost: they are up to {noise:.1f} times as sensitive to noise as "
            "with an even spread. Was the scan stopped early, or were volumes removed?"
        )
        severity = SERIOUS if noise > _MOST_NOISE[1] else WARNING
        found.append(Finding("uneven-directions", severity, message))
    return found


def noise_gain(directions: np.ndarray) -> float:
    """The noise in a tensor's worst-measured component, over that with evenly spread directions."""
    products = directions[:, [0, 1, 2, 0, 0, 1]] * directions[:, [0, 1, 2, 1, 2, 2]]
    even = np.eye(6) / 15  # the mean of the products' own products over the sphere
    even[:3, :3] += (1 + np.eye(3)) / 15
    strengths = np.linalg.eigvals(np.linalg.solve(even, products.T @ products / len(products)))
    return float(max(strengths.real.min(), 1e-12) ** -0.5)


def _least_across(directions: np.ndarray) -> float:
    """The mean signal of the fibre that shows least, over that with evenly spread directions.

    A fibre gives signal only to the directions that run across it.
    """
    axes = np.random.default_rng(0).standard_normal((300, 3))
    signal = np.exp(-3 * (axes @ directions.T) ** 2 / np.sum(axes**2, axis=1, keepdims=True))
    return float(signal.mean(axis=1).min() / signal.mean())


def _count_distinct(directions: np.ndarray, angle: float) -> int:
    """How many axes lie over `angle` degrees apart, counting no further than seven."""
    count, rest = 0, directions
    while len(rest) and count < 7:
        count, rest = count + 1, rest[np.abs(rest @ rest[0]) < np.cos(np.radians(angle))]
    return count
