"""The FOD of the refined method: a lobe for each fibre, as wide as its posterior."""

import numpy as np

from pydra_fodl0.model.coefficients import Lobes
from pydra_fodl0.model.compute.jit import kernel, kernel_input, step
from pydra_fodl0.model.compute.lanes import (
    WIDTH,
    Lanes,
    add_scaled,
    as_lanes,
    exp,
    lane_scratch,
    splat,
    unit,
    vector,
)
from pydra_fodl0.model.compute.threads import map_blocks

_BLOCK = 8192
_AXIS, _FAN, _VARIANCE, _DENSITY, _FIELDS = 0, 3, 6, 7, 8
_BINOMIAL = (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16)  # a Gaussian, at steps of one deviation


def draw_lobes(
    lobes: Lobes, factors: np.ndarray, terms: np.ndarray, held: float, fod: np.ndarray, threads: int
) -> None:
    """Add to (n, c) harmonics a lobe for each fibre, whose integral is its density.

    ``factors`` give the narrowest lobe, by even degree, and ``terms`` are the basis's recurrence.
    That lobe is a blur already, which stands for the variance ``held``.
    """
    offsets = np.concatenate([[0], np.cumsum(lobes.counts, dtype=np.int64)])
    factors, terms = kernel_input(factors), kernel_input(terms)

    def draw(first: int, last: int) -> None:
        some = slice(offsets[first], offsets[last])
        owners = np.repeat(np.arange(first, last), lobes.counts[first:last])
        variances = np.maximum(np.maximum(lobes.spreads[some], 0) + lobes.doubts[some] - held, 0)
        densities = lobes.densities[some]
        table = kernel_input(np.c_[lobes.axes[some], lobes.fans[some], variances, densities])
        _draw(table, owners, factors, terms, lane_scratch(_FIELDS), lane_scratch(fod.shape[1]), fod)

    map_blocks(draw, len(fod), _BLOCK, threads)


@kernel
def _draw(
    table: np.ndarray,
    owners: np.ndarray,
    factors: np.ndarray,
    terms: np.ndarray,
    lobe: np.ndarray,
    harmonics: np.ndarray,
    fod: np.ndarray,
) -> None:
    for first in range(0, len(table), WIDTH):
        lanes = min(WIDTH, len(table) - first)
        for lane in range(lanes):
            for field in range(_FIELDS):
                lobe[field, lane] = table[first + lane, field]
        _draw_lanes(as_lanes(lobe), factors, terms, as_lanes(harmonics))
        for lane in range(lanes):
            voxel = fod[owners[first + lane]]
            for c in range(len(voxel)):
                voxel[c] += harmonics[c, lane]


@step
def _draw_lanes(
    lobe: np.ndarray, factors: np.ndarray, terms: np.ndarray, harmonics: np.ndarray
) -> None:
    """Spikes along the fan, then a round Gaussian blur, which only scales each degree."""
    for c in range(len(harmonics)):
        harmonics[c] = splat(0)
    for place, weight in enumerate(_BINOMIAL):
        direction = unit(add_scaled(vector(lobe, _AXIS), splat(place - 2), vector(lobe, _FAN)))
        _add_spike(direction, weight * lobe[_DENSITY], terms, harmonics)
    for degree in range(0, len(terms), 2):
        centre = degree * (degree + 1) // 2
        scale = factors[degree // 2] * exp(-centre * lobe[_VARIANCE])
        for c in range(centre - degree, centre + degree + 1):
            harmonics[c] *= scale


@step
def _add_spike(direction: tuple, weight: Lanes, terms: np.ndarray, harmonics: np.ndarray) -> None:
    x, y, z = direction
    cosine, sine = weight, splat(0)  # weight (x + iy)^m
    for m in range(len(terms)):
        older, legendre = splat(0), splat(terms[m, m, 0])
        for degree in range(m, len(terms)):
            if degree > m:
                newer = terms[m, degree, 0] * z * legendre - terms[m, degree, 1] * older
                older, legendre = legendre, newer
            if degree % 2 == 0:
                centre = degree * (degree + 1) // 2
                harmonics[centre + m] += legendre * cosine
                harmonics[centre - m] += legendre * sine
        cosine, sine = cosine * x - sine * y, cosine * y + sine * x
