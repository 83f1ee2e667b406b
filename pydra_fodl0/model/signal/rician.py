"""The mean and variance of a magnitude image, whose noise is Rician."""

import numpy as np

# The squared mean is A² + sigma² (1 + excess), and the variance sigma² (1 - excess). With
# t = A²/sigma², excess = EXCESS / (1 + LINEAR t + QUADRATIC t²) gives the mean to 0.1%.
EXCESS, LINEAR, QUADRATIC = np.pi / 2 - 1, 0.37, 0.06


def rician_mean(amplitude: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """The expected magnitude of a signal of this amplitude. ``sigma`` must be positive."""
    return np.sqrt(amplitude**2 + sigma**2 * (2 - variance_share(amplitude, sigma)))


def rician_slope(amplitude: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """The derivative of `rician_mean` by the amplitude."""
    ratio = np.square(amplitude / sigma)
    fading = (LINEAR + 2 * QUADRATIC * ratio) / (1 + ratio * (LINEAR + QUADRATIC * ratio)) ** 2
    return amplitude * (1 - EXCESS * fading) / rician_mean(amplitude, sigma)


def variance_share(amplitude: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """The magnitude's variance over sigma²: 0.43 with no signal, one well above the floor."""
    ratio = np.square(amplitude / sigma)
    return 1 - EXCESS / (1 + ratio * (LINEAR + QUADRATIC * ratio))


def rician_amplitude(mean: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """The inverse of `rician_mean`; zero at and under the noise floor."""
    grid = np.linspace(0, 6, 121)
    lifts = rician_mean(grid, 1.0) ** 2 - grid**2
    lift = np.interp(mean / sigma, rician_mean(grid, 1.0), lifts)
    return np.sqrt(np.maximum(np.maximum(mean, 0) ** 2 - lift * sigma**2, 0))
