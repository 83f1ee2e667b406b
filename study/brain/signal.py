"""Scans of the simulated hemisphere. The signal is not our model's: each bundle has sticks and
hindered water with diffusivities and a dispersion of its own."""

from collections.abc import Collection

import numpy as np

from study.brain.anatomy import AXES, SHAPE, Anatomy, nearest_axis, spiral

SNR = 20  # in white matter at b=0
_S0 = 1000


def table(directions: int, b: float) -> tuple[np.ndarray, np.ndarray]:
    """b-values and world-frame directions: two unweighted volumes and one shell."""
    return np.r_[0, 0, [b] * directions], np.r_[np.zeros((2, 3)), spiral(directions)]


def signal(
    made: Anatomy,
    bvals: np.ndarray,
    bvecs: np.ndarray,
    loss: float | np.ndarray = 0,
    bundles: Collection[str] = (),
    filler: str = "fluid",
) -> np.ndarray:
    """(X, Y, Z, volumes) without noise, with white matter's b=0 at 1.

    `loss` (a number, or one a voxel) of the named `bundles` (or of all) gives way to the `filler`:
    ``fluid``, ``glia`` (isotropic, like grey matter) or ``hindered`` (the water between axons).
    """
    b, squares = bvals / 1000, (AXES @ bvecs.T) ** 2

    def kernel(axons: float, inner: float, along: float, across: float, kappa: float) -> np.ndarray:
        """(BINS, volumes) sticks and a zeppelin, in µm²/ms, under a Watson density."""
        zeppelin = np.exp(-b * (across + (along - across) * squares))
        straight = axons * np.exp(-b * inner * squares) + (1 - axons) * zeppelin
        watson = np.exp(kappa * ((AXES @ AXES.T) ** 2 - 1))
        return watson @ straight / watson.sum(1, keepdims=True)

    low, high = [0.4, 2, 1.4, 0.55, 8], [0.6, 2.4, 1.9, 0.8, 20]
    kinds = np.random.default_rng(made.seed).uniform(low, high, (len(made.names), 5))
    kernels = [kernel(*kind) for kind in kinds]
    grey, water = 1.3 * kernel(0.3, 1.8, 1, 1, 0)[0], 2.5 * np.exp(-3 * b)
    cortex = 1.3 * kernel(0.3, 1.8, 1, 1, 1.5)[nearest_axis(made.normal)]
    volumes = made.fibres @ np.concatenate(kernels) + made.cortex[:, None] * cortex
    volumes += np.outer(made.deep, grey) + np.outer(made.csf, water)
    if np.any(loss):
        isotropic = {"fluid": water, "glia": grey}
        fills = [kernel(0, *k[1:]) if filler == "hindered" else isotropic[filler] for k in kinds]
        change = [
            (new - old) * (name in (bundles or made.names))
            for name, new, old in zip(made.names, fills, kernels, strict=True)
        ]
        volumes += np.reshape(loss, (-1, 1)) * (made.fibres @ np.concatenate(change))
    return volumes.reshape(*SHAPE, -1)


def with_noise(clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The magnitudes that a scanner would store."""
    real, imaginary = rng.normal(0, 1 / SNR, (2, *clean.shape))
    return np.float32(_S0 * np.hypot(clean + real, imaginary))
