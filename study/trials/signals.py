"""Curved bundles with a hard signal: in oedema, and with no noise floor."""

from dataclasses import dataclass
from math import inf

import numpy as np

from pydra_fodl0.evaluation import signals
from pydra_fodl0.evaluation.phantoms import S0, SPACING, bundle_phantom, simulate
from pydra_fodl0.evaluation.tissue import Tissue, curved_bundles
from study.records import ALL, Folders, Scan

SWOLLEN = "crossings in oedema"
MAGNITUDE, REAL, CORRECTED = NOISE_KINDS = "magnitude", "real-valued", "bias-corrected"

_FREE_WATER = 0.85  # of the unweighted signal


@dataclass(frozen=True)
class Oedema:
    """Free water floods the bundles in a slab. 60 directions at b=2000, SNR 100."""

    seed: int
    shape: tuple[int, int, int]

    def build(self, folders: Folders) -> dict[str, Scan]:
        """The condition's scans by name."""
        healthy = curved_bundles(self.shape, SPACING, seed=self.seed)
        counts = healthy.fibres.any(axis=-1).sum(axis=-1)
        lesion = (counts > 0) & (np.indices(self.shape)[0] < self.shape[0] * 0.45)
        water = _FREE_WATER * lesion
        fibres = healthy.fibres * (1 - water)[..., None, None]
        phantom = simulate(
            Tissue(fibres, healthy.grey, healthy.csf + water), signals.shelled_table({2000: 60}, 3),
            snr=100, seed=self.seed, kernel=signals.tensor(), csf_brightness=2,
        )  # fmt: skip
        groups = {ALL: phantom.mask, SWOLLEN: lesion & (counts == 2)}
        tissues = {"fibre": (counts == 1) & ~lesion, "csf": healthy.csf == 1}
        arrays = phantom.data, phantom.bvals, phantom.bvecs, phantom.affine
        return {"scan": Scan(*arrays, groups, tissues, phantom.mask, phantom.truth, phantom.sigma)}


@dataclass(frozen=True)
class Floor:
    """60 directions, with one of the `NOISE_KINDS`. With one seed, they share their noise."""

    seed: int
    shape: tuple[int, int, int]
    b: int
    snr: float
    kind: str

    def build(self, folders: Folders) -> dict[str, Scan]:
        """The condition's scans by name."""
        table, sigma = signals.shelled_table({self.b: 60}, 3), S0 / self.snr
        options = {"seed": self.seed, "snr": inf, "kernel": signals.tensor(), "csf_brightness": 2}
        clean = bundle_phantom(self.shape, table, **options)
        noise = np.random.default_rng([self.seed, 2]).normal(0, sigma, (2, *clean.data.shape))
        power = (clean.data + noise[0]) ** 2 + noise[1] ** 2
        series = {
            MAGNITUDE: np.sqrt(power),
            REAL: clean.data + noise[0],
            CORRECTED: np.sqrt(np.maximum(power - 2 * sigma**2, 0)),
        }[self.kind].astype(np.float32)
        tissues = {"fibre": clean.counts == 1, "csf": clean.csf == 1}
        regions = {ALL: clean.mask}, tissues, clean.mask
        return {"scan": Scan(series, *table, clean.affine, *regions, clean.truth, sigma)}
