"""Simulated scans with their truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pydra_fodl0.evaluation import signals
from pydra_fodl0.evaluation.signals import Kernel, Table
from pydra_fodl0.evaluation.tissue import Tissue, curved_bundles, draw_voxels, shuffle_into_volume

S0 = 1000.0
GREY_DIFFUSIVITY = 0.8e-3
CSF_DIFFUSIVITY = 3e-3
SPACING = (2.0, 2.0, 2.0)

_STEPS = 256  # of squared cosine, in the table of a kernel
_BLOCK = 2048  # voxels simulated at once


@dataclass(frozen=True, eq=False)
class Phantom:
    """A scan and what it holds. Every direction is in the world frame."""

    data: np.ndarray
    """(X, Y, Z, v) float32."""
    bvals: np.ndarray
    """(v,) in s/mm²."""
    bvecs: np.ndarray
    """(v, 3) unit vectors, zero where b is."""
    affine: np.ndarray
    truth: np.ndarray
    """(X, Y, Z, 3, 3) fibre directions times fractions, largest first, padded with zeros."""
    grey: np.ndarray
    """(X, Y, Z) fraction of grey matter."""
    csf: np.ndarray
    """(X, Y, Z) fraction of CSF."""
    sigma: float
    """The noise's standard deviation, in the units of `data`."""

    @property
    def counts(self) -> np.ndarray:
        """(X, Y, Z) number of fibres."""
        return self.truth.any(axis=-1).sum(axis=-1)

    @property
    def mask(self) -> np.ndarray:
        """(X, Y, Z) everything but air."""
        return (self.counts > 0) | (self.grey + self.csf > 0)


def simulate(
    tissue: Tissue,
    table: Table | None = None,
    *,
    snr: float = 25.0,
    seed: int = 0,
    kernel: Kernel = signals.cylinder,
    variation: float = 0.0,
    diffusivity: float = 1.0,
    csf_brightness: float = 1.0,
    bias: float = 1.0,
    spacing: Sequence[float] = SPACING,
) -> Phantom:
    """Scan a volume of tissue on a RAS grid, by default along 30 directions at b=2000.

    Args:
        snr: `S0` over the noise's standard deviation; ``math.inf`` gives no noise.
        variation: Relative spread, from fibre to fibre, of the kernel's radial attenuation and,
            independently, of its anisotropy.
        diffusivity: Factor on the diffusivities of all but CSF: about 1.5 for an infant, 0.3 for
            fixed tissue.
        csf_brightness: The unweighted signal of CSF over that of tissue.
        bias: The receive field's gain in one corner over that in the opposite one.
    """
    bvals, bvecs = table or signals.shelled_table({2000: 30})
    rng = np.random.default_rng([seed, 1])  # not the stream that drew the tissue from this seed
    shape = tissue.csf.shape
    fibres, grey, csf = tissue.fibres.reshape(-1, 3, 3), tissue.grey.ravel(), tissue.csf.ravel()
    shells, shell_of = np.unique(bvals, return_inverse=True)
    profiles = kernel(shells, np.sqrt(np.linspace(0, 1, _STEPS + 1)))[shell_of]
    logs = diffusivity * np.log(np.maximum(profiles, 1e-12))
    isotropic = np.exp(-np.outer([diffusivity * GREY_DIFFUSIVITY, CSF_DIFFUSIVITY], bvals))
    s0 = S0 * _bias_field(shape, bias).ravel() / (1 - csf + csf / csf_brightness)

    data = np.empty((len(csf), len(bvals)), dtype=np.float32)
    for start in range(0, len(data), _BLOCK):
        rows = slice(start, start + _BLOCK)
        signal = np.stack([grey[rows], csf[rows]], axis=1) @ isotropic
        for vectors in fibres[rows].swapaxes(0, 1):
            present = vectors.any(axis=1)
            signal[present] += _fibre_signal(vectors[present], bvecs, logs, variation, rng)
        data[rows] = signals.add_rician_noise(signal * s0[rows, None], S0 / snr, rng)

    affine = np.diag([*spacing, 1.0])
    affine[:3, 3] = -np.multiply(spacing, np.subtract(shape, 1)) / 2
    return Phantom(
        data.reshape(*shape, -1), bvals, bvecs, affine,
        tissue.fibres, tissue.grey, tissue.csf, S0 / snr,
    )  # fmt: skip


def _fibre_signal(
    vectors: np.ndarray,
    bvecs: np.ndarray,
    logs: np.ndarray,
    variation: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """(n, v) signal of n fibres, interpolated in each volume's table of log attenuation."""
    fractions = np.linalg.norm(vectors, axis=1, keepdims=True)
    places = _STEPS * np.square(vectors / fractions @ bvecs.T)
    below = np.minimum(places.astype(np.intp), _STEPS - 1)
    cells = below + np.arange(len(bvecs)) * (_STEPS + 1)
    low, high = logs.take(cells), logs.take(cells + 1)
    along = low + (places - below) * (high - low) - logs[:, 0]
    radial, anisotropy = np.exp(variation * rng.standard_normal((2, len(vectors), 1)))
    return fractions * np.exp(radial * logs[:, 0] + anisotropy * along)


def _bias_field(shape: tuple[int, ...], ratio: float) -> np.ndarray:
    x, y, z = np.meshgrid(*(np.linspace(-0.5, 0.5, n) for n in shape), indexing="ij", sparse=True)
    return ratio ** (0.5 * x + 0.3 * y + 0.2 * z)


def bundle_phantom(
    shape: Sequence[int] = (20, 20, 8),
    table: Table | None = None,
    *,
    air: bool = False,
    tangled: bool = False,
    seed: int = 0,
    spacing: Sequence[float] = SPACING,
    **options: Any,
) -> Phantom:
    """Curved, crossing bundles in grey matter, and a ventricle. `options` go to `simulate`."""
    tissue = curved_bundles(shape, spacing, air=air, tangled=tangled, seed=seed)
    return simulate(tissue, table, seed=seed, spacing=spacing, **options)


def unrelated_phantom(
    count: int = 400, table: Table | None = None, *, seed: int = 0, **options: Any
) -> Phantom:
    """`count` voxels each of five kinds, shuffled. `options` go to `simulate`.

    The kinds are one fibre, two at 30 to 90 degrees, three at 90 degrees, grey matter and CSF.
    """
    groups = [
        draw_voxels(count, [1], seed=5 * seed),
        draw_voxels(count, [1, 1], angles=(30, 90), seed=5 * seed + 1),
        draw_voxels(count, [1, 1, 1], seed=5 * seed + 2),
        draw_voxels(count, grey=1.0),
        draw_voxels(count, csf=1.0),
    ]
    return simulate(shuffle_into_volume(groups, 5 * seed + 3)[0], table, seed=seed, **options)


def demo_phantom() -> Phantom:
    """A small head in air, with crossings and a bright ventricle."""
    return bundle_phantom((32, 32, 12), air=True, snr=30, csf_brightness=2)


def benchmark_phantom(shape: Sequence[int] = (64, 64, 64)) -> Phantom:
    """Tissue from edge to edge, with 60 directions at b=2000."""
    return bundle_phantom(shape, signals.shelled_table({2000: 60}))
