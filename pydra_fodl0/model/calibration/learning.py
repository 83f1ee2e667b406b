"""Empirical Bayes: the refined method's priors, from a sample of the scan."""

from dataclasses import replace

import numpy as np

from pydra_fodl0.model.calibration.correlation import Neighbourhoods
from pydra_fodl0.model.calibration.gain import estimate_gain
from pydra_fodl0.model.calibration.grey import estimate_grey
from pydra_fodl0.model.calibration.noise import Noise
from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.refined.fitter import Fitter, make_objective, quiet_level
from pydra_fodl0.model.refined.layout import AS_PEAKS, MAX_PEAKS, Models
from pydra_fodl0.model.refined.posterior import tissue_shares
from pydra_fodl0.model.refined.priors import Priors
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.response import Tissue
from pydra_fodl0.model.signal.voxels import Voxels

_FOR_BIAS = 5000  # voxels


def learn_priors(
    voxels: Voxels,
    dictionary: Dictionary,
    noise: Noise,
    threads: int = 1,
    *,
    sample: Neighbourhoods | None = None,
    sets_unit: bool = False,
) -> Priors:
    """The errors' correlation and the bias field, and the tissue unless the response has one.

    A tissue that ``sets_unit`` gives this scan's typical white matter a density of one. A
    ``sample`` serves for everything, where the bias field need only be rough.
    """
    few = sample or Neighbourhoods(voxels, threads)
    correlation = few.error_correlation(dictionary, noise)
    sample = sample or Neighbourhoods(voxels, threads, _FOR_BIAS)
    frozen, levels = dictionary.response.tissue, sample.noise(noise.sigma)
    tissue = frozen or estimate_grey(voxels, dictionary, noise.sigma, noise.floor)
    fitter = Fitter(dictionary, tissue, noise.floor, quiet_level(levels))
    pooled = sample.pooled(fitter, noise.sigma, correlation) if few.is_coherent else None

    def fit(trial: Tissue, start: Models | None = None, **changes: float) -> Models:
        objective = make_objective(trial, CONSTANTS.fibre_cost, margin=-4 * (not frozen), **changes)
        return sample.fit(fitter, objective, levels, pooled, start)

    models = fit(tissue)
    if frozen is None:
        scales = np.geomspace(1 / 12, 1, 3) * CONSTANTS.widest_anisotropy
        trials = (replace(tissue, anisotropy_sd=scale) for scale in scales)
        costs = np.array([_marginal_costs(fit(trial, models, occam=1)) for trial in trials])
        tissue = replace(tissue, anisotropy_sd=_likeliest_scale(scales, costs))
        models = fit(tissue)
    shares = tissue_shares(models, fitter.design.compartments)
    gain, tissue = estimate_gain(voxels, sample.rows, shares, tissue, is_frozen=bool(frozen))
    if sets_unit and np.any(white := shares[:, 0] > shares[:, 1:].sum(axis=1)):
        volumes = shares[:, 0] * sample.s0 / gain.at(voxels)[sample.rows]
        tissue = replace(tissue, unit=round(float(np.median(volumes[white])), 4))
    return Priors(tissue, noise.floor, few.is_coherent, correlation, gain)


def _marginal_costs(models: Models) -> np.ndarray:
    """Each voxel's -2 log evidence, under the likeliest shares of the numbers of fibres."""
    costs = models.heads[:, : MAX_PEAKS + 1, AS_PEAKS].astype(float)
    least = costs.min(axis=1)
    evidence, shares = np.exp((least[:, None] - costs) / 2), np.ones(costs.shape[1])
    for _ in range(20):  # expectation-maximisation
        chances = evidence * shares
        shares = np.mean(chances / chances.sum(axis=1, keepdims=True), axis=0) + 1e-3
    return least - 2 * np.log(evidence @ shares)


def _likeliest_scale(scales: np.ndarray, costs: np.ndarray) -> float:
    """From (scales, voxels) costs. The choice is soft, so that like scans get like priors."""
    means = np.clip(costs - costs[1], -10, 10).mean(axis=1)
    weights = np.exp(-8 * (means - means.min()))
    return round(float(np.exp(np.average(np.log(scales), weights=weights))), 5)
