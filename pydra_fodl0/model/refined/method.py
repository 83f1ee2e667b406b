"""The refined method on a run of voxels, with or without their neighbours."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pydra_fodl0.model.coefficients import Coefficients, concatenate
from pydra_fodl0.model.compute.jit import scratch
from pydra_fodl0.model.compute.threads import map_blocks
from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.refined.fitter import (
    Fitter,
    make_objective,
    missing_of,
    quiet_level,
    relative_noise,
)
from pydra_fodl0.model.refined.layout import MAX_FIBRES, MAX_PEAKS, Models, Objective, unfitted
from pydra_fodl0.model.refined.posterior import PLAIN, Weighing, read_coefficients, tissue_shares
from pydra_fodl0.model.refined.priors import Priors
from pydra_fodl0.model.refined.spatial.neighbours import SIDES, make_grid, widen
from pydra_fodl0.model.refined.spatial.pooling import (
    Likeness,
    pool,
    prepare_signals,
    weigh_neighbours,
)
from pydra_fodl0.model.refined.spatial.prior import FIXEL, Continuity, list_fixels, spatial_prior
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.voxels import Voxels

Progress = Callable[[int], object]

_BLOCK = 4096
_HALO = 3  # slices: two refits, each under a prior from next door, and the initial fit's pooling


def likeness_of(correlation: float) -> Likeness:
    """For a scan whose neighbours' errors have this correlation."""
    return Likeness(CONSTANTS.along, CONSTANTS.variation, CONSTANTS.unlike, float(correlation))


class Refined:
    """The method, set up for one scan. ``sigma`` is its (n,) noise level."""

    def __init__(
        self, voxels: Voxels, dictionary: Dictionary, sigma: np.ndarray, priors: Priors, k: int
    ) -> None:
        self.voxels, self.priors, self.noise = voxels, priors, relative_noise(sigma, voxels.s0)
        self.fitter = Fitter(dictionary, priors.tissue, priors.floor, quiet_level(self.noise))
        self._brightness = voxels.s0 / priors.gain.at(voxels) if priors.gain else None
        objective = partial(make_objective, priors.tissue, most_fibres=min(k, MAX_PEAKS))
        self.alone = objective(CONSTANTS.lone_cost)
        # The initial fit is generous only as far as neighbours can tell its false fibres.
        self.independence = 1 - float(priors.correlation)
        discount = self.independence * (CONSTANTS.fibre_cost - CONSTANTS.initial_cost)
        self.initial = objective(CONSTANTS.fibre_cost - discount, steps=3)
        self.refit = objective(
            CONSTANTS.fibre_cost, steps=2, margin=12, most_fibres=min(k, MAX_FIBRES)
        )

    def fit_alone(self, rows: slice) -> Coefficients:
        """Fit these voxels one by one."""
        signal, missing = self.voxels.signal[rows], missing_of(self.voxels, rows)
        models = self.fitter.fit(self.alone, signal, self.noise[rows], missing=missing)
        return self.read(rows, models, signal)

    def fit_together(self, span: range, threads: int, progress: Progress) -> Coefficients:
        """Fit the voxels in ``span``, and enough of those around them to leave no seam."""
        slices = self.voxels.positions[:, 2]
        ends = slices[span[0]] - _HALO, slices[span[-1]] + _HALO + 1
        low, high = np.searchsorted(slices, ends).tolist()
        return _Slab(self, low, high, threads).fit(
            range(span.start - low, span.stop - low), progress
        )

    def read(
        self, rows: slice, models: Models, signal: np.ndarray, weighing: Weighing = PLAIN
    ) -> Coefficients:
        """The result of the models of these voxels, whose own S/S0 is ``signal``."""
        brightness = None if self._brightness is None else self._brightness[rows]
        tissue, compartments = self.priors.tissue, self.fitter.design.compartments
        return read_coefficients(models, compartments, tissue, signal, brightness, weighing)


class _Slab:
    """The passes of the spatial fit. Each reads the fixels that the last one found next door."""

    def __init__(self, method: Refined, low: int, high: int, threads: int) -> None:
        voxels, c = method.voxels, CONSTANTS
        self.method, self.low, self.threads = method, low, threads
        self.grid = make_grid(voxels.positions[low:high], voxels.affine)
        sine = math.sin(math.radians(c.separation))
        self.continuity = Continuity(
            c.along, c.across, sine, c.axis_sd, c.fraction_sd, c.isotropic_sd, method.independence
        )
        self.weighing = Weighing(c.temperature, c.peak_cost, c.third_peak_cost)
        self.noise, self.design = method.noise[low:high], method.fitter.design
        signal = _load_rows(voxels, low, high, threads)
        self.signals = prepare_signals(self.design, signal, voxels.s0[low:high], self.noise)
        self.weights = scratch((high - low, SIDES), np.float32)
        self.models = unfitted(high - low)
        self.fixels = scratch((2, high - low, MAX_FIBRES, FIXEL), np.float32)
        self.isotropic = scratch(high - low, np.float32)

    def fit(self, wanted: range, progress: Progress) -> Coefficients:
        """An initial fit of fully pooled signals, then two refits under the spatial prior."""
        near, reported = widen(self.grid, wanted), []

        def run(rows: range, function: Callable[[slice], Any]) -> list[Any]:
            def run_block(first: int, last: int) -> Any:
                result = function(slice(rows.start + first, rows.start + last))
                reported.append(done := (last - first) * len(wanted) // (3 * len(rows)))
                progress(done)
                return result

            return map_blocks(run_block, len(rows), _BLOCK, self.threads)

        run(widen(self.grid, near), self._fit_initial)
        run(near, self._refit)
        parts = run(wanted, self._finish)
        progress(len(wanted) - sum(reported))
        return concatenate(parts, self.threads)

    def _fit_initial(self, rows: slice) -> None:
        likeness = likeness_of(self.method.priors.correlation)
        self.weights[rows] = weigh_neighbours(rows, self.grid, likeness, self.design, self.signals)
        self._fit(rows, self.method.initial, None)
        list_fixels(self.models.rows(rows), self.signals.s0[rows], self.fixels[0, rows])

    def _refit(self, rows: slice) -> None:
        """The initial fit blurs edges, so isotropic tissue gets its prior only from this one."""
        s0, models = self.signals.s0, self.models.rows(rows)
        prior = spatial_prior(rows, self.grid, self.continuity, s0, self.fixels[0], None)
        self._fit(rows, self.method.refit, prior)
        list_fixels(models, s0[rows], self.fixels[1, rows])
        self.isotropic[rows] = tissue_shares(models, self.design.compartments, self.weighing)[:, 1]

    def _finish(self, rows: slice) -> Coefficients:
        found = self.signals.s0, self.fixels[1], self.isotropic
        prior = spatial_prior(rows, self.grid, self.continuity, *found)
        self._fit(rows, self.method.refit._replace(is_revision=True), prior)
        signal = self.signals.signal[rows]
        return self.method.read(self._in_scan(rows), self.models.rows(rows), signal, self.weighing)

    def _fit(self, rows: slice, objective: Objective, prior: np.ndarray | None) -> None:
        method, correlation = self.method, float(self.method.priors.correlation)
        change = 0.0 if prior is None else CONSTANTS.shape_change
        method.fitter.fit(
            objective,
            self.signals.signal[rows],
            self.noise[rows],
            missing=missing_of(method.voxels, self._in_scan(rows)),
            pooled=pool(rows, self.grid, self.signals, self.weights[rows], correlation, change),
            prior=prior,
            models=self.models.rows(rows),
        )

    def _in_scan(self, rows: slice) -> slice:
        return slice(self.low + rows.start, self.low + rows.stop)


def _load_rows(voxels: Voxels, low: int, high: int, threads: int) -> np.ndarray:
    if isinstance(voxels.signal, np.ndarray):
        return voxels.signal[low:high]
    rows = np.empty((high - low, len(voxels.scheme)), np.float32)

    def load(first: int, last: int) -> None:
        rows[first:last] = voxels.signal[low + first : low + last]

    map_blocks(load, len(rows), _BLOCK, threads)
    return rows
