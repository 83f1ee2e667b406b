"""The signal of one fibre, gradient tables, and noise.

A kernel maps b-values (m,) and cosines to the fibre (c,) to S/S0 (m, c).
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.polynomial import legendre
from scipy import special
from scipy.spatial.transform import Rotation

from pydra_fodl0.model.signal.sphere import half_sphere

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]
Table = tuple[np.ndarray, np.ndarray]
"""b-values (v,) in s/mm² and world directions (v, 3), zero where b is."""

# The paper's cylinder and pulses, in mm and s.
LENGTH = 5.0
RADIUS = 5e-3
DIFFUSIVITY = 2.02e-3
PULSE_SPACING = 20.8e-3
PULSE_WIDTH = 2.4e-3

_SPREAD = DIFFUSIVITY * PULSE_SPACING  # mm²: a mode of wave number k decays as exp(-k² _SPREAD)
_LEAST_WAVE = 1e-6  # 1/mm: stands for zero, where the series are 0/0
_DISPERSION_DEGREE = 40


def cylinder(bvals: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """The kernel of water inside the paper's cylinder, for short pulses (Söderman and Jönsson)."""
    waves = np.sqrt(bvals / (PULSE_SPACING - PULSE_WIDTH / 3))[:, None]  # 2 pi q
    along = np.maximum(waves * np.abs(cosines), _LEAST_WAVE)
    across = np.maximum(waves * np.sqrt(1 - np.square(cosines)), _LEAST_WAVE)
    return _between_caps(along) * _inside_disc(across * RADIUS)


def _between_caps(waves: np.ndarray) -> np.ndarray:
    """Attenuation along the axis: free diffusion, and what the two far-apart caps reflect."""
    root = waves * np.sqrt(_SPREAD)
    reflected = (2 * root + 1 / root) * special.dawsn(root) - 1
    return np.exp(-(root**2)) + np.sqrt(_SPREAD / np.pi) / LENGTH * 2 * reflected


def _inside_disc(phases: np.ndarray) -> np.ndarray:
    """Attenuation across the axis, summed over the disc's modes. Later ones are below 1e-12."""
    total = np.square(2 * special.j1(phases) / phases)
    for order in range(3):
        root = special.jnp_zeros(order, 1)[0]
        weight = (8 if order else 4) * root**2 / (root**2 - order**2)
        overlap = phases * special.jvp(order, phases) / (phases**2 - root**2)
        total += weight * np.exp(-(root**2) * _SPREAD / RADIUS**2) * overlap**2
    return total


def tensor(axial: float = 1.7e-3, radial: float = 0.3e-3) -> Kernel:
    """The kernel of an axially symmetric tensor, with diffusivities in mm²/s."""
    return lambda bvals, cosines: np.exp(-np.outer(bvals, radial + (axial - radial) * cosines**2))


def dispersed(kernel: Kernel, spread: float) -> Kernel:
    """A kernel blurred by a spherical Gaussian whose RMS angle is `spread` degrees."""
    nodes, weights = legendre.leggauss(2 * _DISPERSION_DEGREE)
    degrees = np.arange(_DISPERSION_DEGREE + 1)
    damping = np.exp(-degrees * (degrees + 1) * np.radians(spread) ** 2 / 4)
    analysis = weights[:, None] * legendre.legvander(nodes, degrees[-1]) * (degrees + 0.5)

    def blurred(bvals: np.ndarray, cosines: np.ndarray) -> np.ndarray:
        series = kernel(bvals, nodes) @ analysis * damping
        return series @ legendre.legvander(cosines, degrees[-1]).T

    return blurred


def shelled_table(shells: Mapping[float, int], n_b0: int = 1) -> Table:
    """Electrostatic shells from {b-value: directions}, each turned away from those before it."""
    turns = Rotation.random(50, np.random.default_rng(0)).as_matrix()
    first, *later = shells.values()
    directions = [half_sphere(first)]
    for count in later:
        candidates = half_sphere(count) @ turns
        nearest = np.abs(candidates @ np.concatenate(directions).T).max(axis=(1, 2))
        directions.append(candidates[nearest.argmin()])
    bvals = np.repeat([0.0, *shells], [n_b0, *shells.values()])
    return bvals, np.concatenate([np.zeros((n_b0, 3)), *directions])


def unshelled_table(count: int, low: float = 500.0, high: float = 3000.0, n_b0: int = 1) -> Table:
    """Electrostatic directions, each with a b-value of its own between `low` and `high`."""
    bvals, directions = shelled_table({high: count}, n_b0)
    bvals[n_b0:] = np.random.default_rng(0).permutation(np.linspace(low, high, count))
    return bvals, directions


def add_rician_noise(signal: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """The magnitude of `signal` with Gaussian noise of `sigma` in both channels, as float32."""
    real, imaginary = np.float32(sigma) * rng.standard_normal((2, *signal.shape), dtype=np.float32)
    return np.sqrt(np.square(signal + real, dtype=np.float32) + np.square(imaginary))
