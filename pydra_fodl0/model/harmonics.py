"""Real spherical harmonics of even degree in MRtrix's basis, and FODs made of smooth lobes."""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import legvander

from pydra_fodl0.model.coefficients import Coefficients
from pydra_fodl0.model.compute.jit import kernel, step
from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.refined.fod import draw_lobes

# MRtrix's apodised delta: a factor for each even degree from 2. A plain delta rings, with false
# lobes above tckgen's cutoff.
_APODISATION = {
    2: (0.41939279,),
    4: (0.63608543, 0.18487087),
    6: (0.75490341, 0.37126442, 0.09614699),
    8: (0.82384816, 0.51261696, 0.22440563, 0.05593079),
    10: (0.86725945, 0.61519436, 0.34570667, 0.14300355, 0.03548062),
    12: (0.89737759, 0.69278503, 0.45249879, 0.24169922, 0.09826171, 0.02502481),
    14: (0.91717853, 0.74685644, 0.53467773, 0.33031863, 0.17013825, 0.06810155, 0.01754930),
    16: (0.93261196, 0.79064858, 0.6056288, 0.41454703, 0.24880754, 0.12661242, 0.05106681,
         0.01365433),
}  # fmt: skip


def harmonic_count(lmax: int) -> int:
    """The number of coefficients up to an even degree: 45 at 8."""
    return (lmax + 1) * (lmax + 2) // 2


def sh_basis(directions: np.ndarray, lmax: int) -> np.ndarray:
    """(n, 3) unit vectors to (n, c) harmonics; degree l and order m sit at l(l+1)/2 + m."""
    n = len(directions)
    basis = np.zeros((n, harmonic_count(lmax)))
    directions = np.array(directions, dtype=np.float64, order="C")
    factors = np.ones(lmax // 2 + 1)
    _add_lobes(np.arange(n + 1), directions, np.ones(n), factors, _recurrence(lmax), basis)
    return basis


def fod_harmonics(
    coefficients: Coefficients, lmax: int, units: str = "density", threads: int = 1
) -> np.ndarray:
    """(n, c) float32. In ``density`` units, a fit's own lobes, if it has any.

    Otherwise each entry gets an apodised lobe whose integral is its fraction. A fit that has
    harmonics of its own keeps them, cut or padded to ``lmax``.
    """
    fod = np.zeros((len(coefficients), harmonic_count(lmax)), np.float32)
    if units == "density" and coefficients.lobes is not None:
        draw_lobes(
            coefficients.lobes,
            _narrowest_lobe(lmax),
            _recurrence(lmax),
            CONSTANTS.held,
            fod,
            threads,
        )
        return fod
    if own := min(coefficients.harmonics.shape[1], fod.shape[1]):
        fod[:, :own] = coefficients.harmonics[:, :own]
        return fod
    _add_lobes(
        coefficients.offsets,
        np.array(coefficients.directions, dtype=np.float64, order="C"),
        coefficients.weights.astype(np.float64),
        np.array((1.0, *_APODISATION[lmax])),
        _recurrence(lmax),
        fod,
    )
    return fod


@cache
def _narrowest_lobe(lmax: int) -> np.ndarray:
    """A factor for each even degree: the least apodisation whose ringing no tracker follows."""
    degrees = np.arange(0, lmax + 1, 2)
    cosines = np.cos(np.linspace(0, np.pi / 2, 181))
    zonal = legvander(cosines, lmax)[:, degrees] * (2 * degrees + 1) / (4 * np.pi)
    for power in np.arange(0, 1, 0.01):
        profile = zonal @ (factors := np.array((1.0, *_APODISATION[lmax])) ** power)
        rising = profile[1:][np.diff(profile) > 0]
        if rising.max(initial=0) <= CONSTANTS.ringing:
            break
    return factors


def _recurrence(lmax: int) -> np.ndarray:
    """(order, degree, 2) terms of P(l) = a z P(l-1) - b P(l-2); at l = m, the start is in a.

    P is the normalised associated Legendre function without its factor sin^m.
    """
    terms = np.zeros((lmax + 1, lmax + 1, 2))
    start = np.sqrt(1 / (4 * np.pi))
    for m in range(lmax + 1):
        terms[m, m, 0] = start * (np.sqrt(2) if m else 1)
        start *= -np.sqrt((2 * m + 3) / (2 * m + 2))
        degree = np.arange(m + 1, lmax + 1)
        a = np.sqrt((4 * degree**2 - 1) / (degree**2 - m**2))
        b = a * np.sqrt(np.abs(((degree - 1) ** 2 - m**2) / (4 * (degree - 1) ** 2 - 1)))
        terms[m, m + 1 :] = np.stack([a, b], axis=1)
    return terms


@kernel
def _add_lobes(
    offsets: np.ndarray,
    directions: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    terms: np.ndarray,
    fod: np.ndarray,
) -> None:
    for voxel in range(len(fod)):
        for entry in range(offsets[voxel], offsets[voxel + 1]):
            _add_lobe(directions[entry], weights[entry], factors, terms, fod[voxel])


@step
def _add_lobe(
    direction: np.ndarray, weight: float, factors: np.ndarray, terms: np.ndarray, fod: np.ndarray
) -> None:
    x, y, z = direction[0], direction[1], direction[2]
    cosine, sine = weight, 0.0  # weight (x + iy)^m
    for m in range(len(terms)):
        older, legendre = 0.0, terms[m, m, 0]
        for degree in range(m, len(terms)):
            if degree > m:
                newer = terms[m, degree, 0] * z * legendre - terms[m, degree, 1] * older
                older, legendre = legendre, newer
            if degree % 2 == 0:
                centre, value = degree * (degree + 1) // 2, factors[degree // 2] * legendre
                fod[centre + m] += value * cosine
                fod[centre - m] += value * sine
        cosine, sine = cosine * x - sine * y, cosine * y + sine * x
