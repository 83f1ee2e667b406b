"""The kernel that fits models, behind a plain function on blocks of voxels."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pydra_fodl0.model.compute.jit import kernel_input, scratch
from pydra_fodl0.model.compute.lanes import WIDTH
from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.refined.definition import isotropic_signals
from pydra_fodl0.model.refined.layout import MAX_PEAKS, Models, Objective, unfitted, uniform_prior
from pydra_fodl0.model.refined.voxel.condensing import Condensed, condense
from pydra_fodl0.model.refined.voxel.design import FEATURES, Design, make_design, make_workspace
from pydra_fodl0.model.refined.voxel.models import Block, fit_models
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.response import Tissue
from pydra_fodl0.model.signal.sphere import half_sphere
from pydra_fodl0.model.signal.voxels import Voxels

# How hard the models are searched, which trades time for precision. `Objective` explains each.
_SEARCH = {"steps": 5, "margin": 4.0, "stall": 2.0, "contender": 6.0, "least_fourth": 0.04}
_STARTS = 80  # directions from which a new fibre may start


def relative_noise(sigma: np.ndarray, s0: np.ndarray) -> np.ndarray:
    """Sigma over S0 in float32, within the range that the kernels can square and divide by."""
    return np.clip(sigma / s0, 1e-4, 10).astype(np.float32)


def quiet_level(noise: np.ndarray) -> float:
    """The `relative_noise` of a scan's better voxels, rounded so that like scans share it."""
    return float(2 ** (np.round(4 * np.log2(np.quantile(noise, 0.25))) / 4))


def missing_of(voxels: Voxels, rows: slice | np.ndarray) -> np.ndarray | None:
    """(rows, m) bool, or None if the scan lacks no measurement."""
    return None if voxels.missing is None else voxels.is_missing(rows)


def make_objective(tissue: Tissue, fibre_cost: float, **changes: float) -> Objective:
    """The objective with this l0 penalty, for a fit from scratch, but for any ``changes``."""
    known = vars(CONSTANTS) | vars(tissue) | {"fibre_cost": fibre_cost}
    known["largest_cosine"] = math.cos(math.radians(CONSTANTS.separation))
    known |= {"most_fibres": MAX_PEAKS, "is_revision": False} | _SEARCH | changes
    kinds = Objective.__annotations__  # the kernels are compiled for exactly these
    return Objective(*(kind(known[name]) for name, kind in kinds.items()))


@dataclass(frozen=True, eq=False)
class Fitter:
    """Holds what the blocks share. Any number of threads may use one."""

    dictionary: Dictionary
    tissue: Tissue
    floor: float = 1.0
    """The sigma of the noise floor, over that of the noise."""
    quiet: float = 0.0
    """The `quiet_level`, which says how far the directions may be condensed."""

    @property
    def design(self) -> Design:
        """Of all the volumes."""
        return _design(self.dictionary, self.tissue.bvals, self.tissue.grey, 0.0)[0]

    def fit(
        self,
        objective: Objective,
        signal: np.ndarray,
        noise: np.ndarray,
        *,
        missing: np.ndarray | None = None,
        pooled: tuple[np.ndarray, np.ndarray] | None = None,
        prior: np.ndarray | None = None,
        models: Models | None = None,
    ) -> Models:
        """The models of (n, m) S/S0, whose voxels have this `relative_noise`.

        Args:
            missing: (n, m) bool, the measurements to leave out.
            pooled: A signal and its (n,) variance, to fit in the place of the voxels' own.
            prior: The components of the spatial prior.
            models: They serve as starts, and are overwritten.
        """
        models = unfitted(len(signal)) if models is None else models
        prior = uniform_prior(len(signal)) if prior is None else prior
        signal = kernel_input(signal)
        fitted, variance = pooled or (signal, noise**2)
        arrays = fitted, signal, noise * np.float32(self.floor), variance, prior
        if missing is None or not missing.any():
            self._fit(objective, self.quiet, models, *arrays)
            return models
        # Stand-ins need every volume, so a voxel that lacks one is fitted on those it has.
        arrays = np.where(missing, np.float32(np.nan), fitted), *arrays[1:]
        lacking = np.count_nonzero(missing, axis=1) > 0
        for rows, quiet in (~lacking, self.quiet), (lacking, 0.0):
            if rows.any():
                self._fit(objective, quiet, part := models.rows(rows), *(a[rows] for a in arrays))
                models.heads[rows], models.fibres[rows] = part
        return models

    def _fit(self, objective: Objective, quiet: float, models: Models, *arrays: np.ndarray) -> None:
        fitted, own, floor, variance, prior = map(kernel_input, arrays)
        design, few = _design(self.dictionary, self.tissue.bvals, self.tissue.grey, quiet)
        distinct = (own,) if fitted is own else (fitted, own)
        pairs = [few.apply(s) if few else (s, scratch(len(s), np.float32)) for s in distinct]
        block = Block(
            signal=pairs[0][0],
            measured=pairs[-1][0],
            rest=(pairs[0][1], pairs[-1][1]),
            floor=floor,
            variance=variance,
            components=prior,
            features=scratch((len(own), FEATURES), np.float32),
            queue=np.zeros(len(own) + WIDTH, np.int64),
        )
        most = min(objective.most_fibres, self.dictionary.scheme.most_fibres)
        objective = objective._replace(most_fibres=most)
        fit_models(design, objective, make_workspace(design), block, models)


@lru_cache(maxsize=16)  # DIPY asks for one voxel at a time
def _design(
    dictionary: Dictionary, bvals: tuple[float, ...], grey: tuple[float, ...], quiet: float
) -> tuple[Design, Condensed | None]:
    few = _condense(dictionary, quiet) if quiet else None
    rows = np.r_[0, (few or dictionary).scheme.bvals]
    isotropic = isotropic_signals(dictionary, Tissue(bvals, grey), rows)
    coarse = replace(dictionary, directions=half_sphere(min(len(dictionary.directions), _STARTS)))
    return make_design(coarse, isotropic, few), few


_condense = lru_cache(maxsize=4)(condense)
