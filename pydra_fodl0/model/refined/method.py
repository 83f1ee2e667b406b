"""The refined method on a run of voxels: pool, fit, and collect the fibres."""

from collections.abc import Callable

import numpy as np

from pydra_fodl0.model.coefficients import Coefficients
from pydra_fodl0.model.dictionary import Dictionary
from pydra_fodl0.model.refined import pooling
from pydra_fodl0.model.refined.design import (
    FEATURES,
    MAX_FIBRES,
    Rules,
    make_design,
    make_workspace,
    start_matrices,
)
from pydra_fodl0.model.refined.evidence import Fits, fit_block, make_fits
from pydra_fodl0.model.threads import map_blocks
from pydra_fodl0.model.voxels import Voxels
from pydra_fodl0.settings import Settings

_BLOCK = 1024
T = dict(
    rules=Rules(),
    likes=[pooling.Likeness()],
    width=1.5,
    keep=0.3,
    err=0.008,
    cone=1.0,
    infl=1.0,
    noise_rules=Rules(),
    dofc=3.3,
)


class Fitter:
    """Fits blocks of signals, each voxel on its own."""

    def __init__(self, dictionary: Dictionary, grey: np.ndarray, rules: Rules) -> None:
        self.design = make_design(dictionary, grey)
        self._start = start_matrices(dictionary, self.design)
        most = min(rules.most_fibres, (len(dictionary.scheme) - 1) // 3)
        self._rules = rules._replace(most_fibres=most)

    def fit(
        self, signal: np.ndarray, own: np.ndarray, floor: np.ndarray, variance: np.ndarray
    ) -> Fits:
        fits = make_fits(len(signal))
        sigma = np.sqrt(variance + np.float32(T["err"] ** 2))
        work, solver = make_workspace(self.design, self._start)
        fit_block(signal, own, floor, sigma, self.design, self._rules, work, solver, fits)
        return fits


def fit_refined(
    voxels: Voxels,
    dictionary: Dictionary,
    settings: Settings,
    sigma: np.ndarray,
    grey: np.ndarray,
    span: range,
    threads: int,
    report: Callable[[int], object],
) -> Coefficients:
    fitter = Fitter(dictionary, grey, T["rules"]._replace(most_fibres=min(settings.k, MAX_FIBRES)))
    slices = voxels.positions[:, 2]
    halo = len(T["likes"])
    low, high = np.searchsorted(slices, [slices[span[0]] - halo, slices[span[-1]] + halo + 1])
    signal = np.array(voxels.signal[low:high])
    floor = np.clip(sigma[low:high] / voxels.s0[low:high], 1e-4, 10).astype(np.float32)
    variance = floor**2
    n = len(signal)
    pooled, pooled_variance = signal, variance
    if settings.spatial:
        grid = pooling.make_grid(voxels.positions[low:high], voxels.affine, T["width"])
        features = np.empty((n, FEATURES), np.float32)
        pooling.project(signal, fitter.design.subspace, features)
        weights = np.empty((n, 26), np.float32)
        guide, guide_variance = features, variance
        for like in T["likes"]:
            pooling.weigh_neighbours(
                grid,
                like,
                guide,
                guide_variance + np.float32(like.slack**2),
                fitter.design.power,
                0.25 / voxels.scheme.n_b0,
                0,
                weights,
            )
            guide, guide_variance = np.empty_like(features), np.empty_like(variance)
            pooling.average(grid, weights, features, variance, 0, guide, guide_variance)
        pooled, pooled_variance = np.empty_like(signal), np.empty_like(variance)
        pooling.average(grid, weights, signal, variance, 0, pooled, pooled_variance)
        pooled_variance = T["keep"] * variance + (1 - T["keep"]) * pooled_variance

    def fit(first: int, last: int) -> Fits:
        rows = slice(span.start - low + first, span.start - low + last)
        fits = fitter.fit(pooled[rows], signal[rows], floor[rows], pooled_variance[rows])
        fits.error[:] /= np.maximum(np.sum(signal[rows] ** 2, axis=1), 1e-12)
        report(last - first)
        return fits

    fits = Fits(
        *map(np.concatenate, zip(*map_blocks(fit, len(span), _BLOCK, threads), strict=True))
    )
    used = np.arange(MAX_FIBRES) < fits.counts[:, None]
    return Coefficients(
        counts=fits.counts,
        directions=fits.axes[used],
        weights=fits.fractions[used],
        atoms=np.full(np.count_nonzero(used), -1, np.int32),
        cones=np.minimum(np.degrees(fits.cones[used]) * np.float32(T["cone"]), 90),
        csf=fits.csf,
        grey=fits.grey,
        total=fits.fractions.sum(axis=1) + fits.grey + fits.csf,
        nmse=fits.error,
        harmonics=np.zeros((len(span), 0), np.float32),
    )
