"""What neighbouring voxels have in common in one scan: their fibres, and their errors."""

from functools import cached_property

import numpy as np

from pydra_fodl0.model.calibration.noise import Noise, loose_fit
from pydra_fodl0.model.calibration.sample import Sample
from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.prediction import predict_lobes
from pydra_fodl0.model.refined.fitter import Fitter, relative_noise
from pydra_fodl0.model.refined.method import likeness_of
from pydra_fodl0.model.refined.posterior import read_lobes
from pydra_fodl0.model.refined.spatial.neighbours import isolate, make_grid, neighbours_mean
from pydra_fodl0.model.refined.spatial.pooling import pool, prepare_signals, weigh_neighbours
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.rician import rician_mean
from pydra_fodl0.model.signal.scheme import Scheme, banded
from pydra_fodl0.model.signal.voxels import Voxels


class Neighbourhoods(Sample):
    """A sample of voxels, with the 26 around each."""

    def __init__(self, voxels: Voxels, threads: int, count: int = 1500) -> None:
        super().__init__(voxels, count, threads)
        self.voxels = voxels
        self._grid, self._members = isolate(make_grid(voxels.positions, voxels.affine), self.rows)
        self._signals = voxels.signal[self._members]

    @cached_property
    def nearby(self) -> np.ndarray:
        """(s, m) the mean S/S0 of each voxel's neighbours; zero if it has none."""
        return neighbours_mean(self._grid, np.arange(len(self.rows)), self._signals)

    @cached_property
    def is_coherent(self) -> bool:
        """Whether the anisotropic part of a signal correlates with that of the neighbours'."""
        scheme, s0 = banded(self.voxels.scheme), np.minimum(self.s0 / np.median(self.s0), 1)
        own, other = (s0[:, None] * _angular_part(s, scheme) for s in (self.signal, self.nearby))
        norms = np.sqrt(np.sum(own**2) * np.sum(other**2))
        return bool(np.sum(own * other) > CONSTANTS.coherence * norms)

    def error_correlation(self, dictionary: Dictionary, noise: Noise) -> float:
        """Between the residuals of a voxel and of its neighbours, from 0 to 1.

        Interpolation, denoising and artefacts that span many voxels all raise it. Averaging does
        not remove such error, and it must not be taken for fibres.
        """
        (fitter, objective), levels = loose_fit(dictionary, noise.floor), self.noise(noise.sigma)
        table = dictionary.scheme.bvals, dictionary.scheme.directions

        def residuals(signal: np.ndarray) -> np.ndarray:
            models = self.fit(fitter, objective, levels, (signal, levels**2))
            lobes = read_lobes(models, fitter.design.compartments, fitter.tissue)
            clean = predict_lobes(lobes, dictionary, fitter.tissue, *table)
            errors = signal - rician_mean(clean, np.maximum(noise.floor * levels, 1e-6)[:, None])
            return errors / levels[:, None] * (1 if self.missing is None else ~self.missing)

        mine, theirs = residuals(self.signal), residuals(self.nearby)
        squares = np.sum(mine**2, axis=1, dtype=float)
        usual = (squares <= np.quantile(squares, 0.9)) & self.nearby.any(axis=1)  # no artefacts
        slope = np.sum((mine * theirs)[usual], dtype=float) / max(squares[usual].sum(), 1e-12)
        return round(float(np.clip(slope, 0, 1)), 3)

    def pooled(
        self, fitter: Fitter, sigma: np.ndarray, correlation: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The signals of the initial fit, and their variances."""
        s0, own = self.voxels.s0[self._members], slice(0, len(self.rows))
        levels = relative_noise(sigma[self._members], s0)
        signals = prepare_signals(fitter.design, self._signals, s0, levels)
        likeness = likeness_of(correlation)
        weights = weigh_neighbours(own, self._grid, likeness, fitter.design, signals)
        return pool(own, self._grid, signals, weights, correlation)


def _angular_part(signal: np.ndarray, scheme: Scheme) -> np.ndarray:
    """Less each shell's level and its trend with b."""
    members = scheme.members
    trends = members * (scheme.bvals[:, None] / scheme.shells - 1)
    radial = np.hstack([members, trends])
    return signal - signal @ radial @ np.linalg.pinv(radial, rcond=1e-3)
