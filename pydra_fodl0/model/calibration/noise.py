"""The noise: a smooth map of its level, and the height of its floor.

Both come from the residuals of the refined fit. Residuals need no background, no repeated b=0
volume and no unprocessed data. They also hold whatever the model cannot explain, which is what a
choice between models has to allow for.
"""

from dataclasses import dataclass, replace

import numpy as np

from pydra_fodl0.model.calibration.grey import default_tissue
from pydra_fodl0.model.calibration.sample import Sample
from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.prediction import predict_lobes
from pydra_fodl0.model.refined.fitter import Fitter, make_objective
from pydra_fodl0.model.refined.layout import (
    COUNT_OF_SLOT,
    DETERMINED,
    NEG2_LOG_EVIDENCE,
    SQUARES,
    Objective,
)
from pydra_fodl0.model.refined.posterior import model_probabilities, read_lobes
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.field import FieldBasis
from pydra_fodl0.model.signal.rician import variance_share
from pydra_fodl0.model.signal.voxels import Voxels

_FEW, _MANY = 600, 3000  # voxels: the first rounds only find the level and the floor
_LEAST_NOISE = 1e-4  # of the median S0
_CLIPPED = 0.3  # the floor that is left when the Rician bias is removed and the data stop at zero
_SIGNED = 0.005  # of the values: interpolation never takes so many magnitudes under zero
_HIGHER_FLOORS = (2.2, 3.3, 5.0)  # one nearer to a magnitude's would only inflate the level


@dataclass(frozen=True, eq=False)
class Noise:
    """What is known of a scan's noise."""

    sigma: np.ndarray
    """(n,) float32 standard deviation, in the scan's units."""
    floor: float = 1.0
    """The sigma of the Rician floor over that. Denoising leaves the floor as high as it was."""

    @property
    def kind(self) -> str:
        """``real``, ``magnitude`` or ``denoised``. Bias-corrected data count as real."""
        return "real" if self.floor < 1 else "magnitude" if self.floor < 2 else "denoised"


def loose_fit(dictionary: Dictionary, floor: float = 1.0) -> tuple[Fitter, Objective]:
    """A fit that takes up all that tissue can explain, before anything is known of the tissue.

    Its priors of dispersion are wide, fibres come cheap, and b=0 is ignored.
    """
    usual = default_tissue(dictionary)
    wide = replace(usual, anisotropy_sd=CONSTANTS.widest_anisotropy / 2)
    changes = {"dispersion_sd": CONSTANTS.widest_anisotropy, "s0_error": 1, "margin": 0}
    objective = make_objective(wide, CONSTANTS.initial_cost, **changes)
    return Fitter(dictionary, wide, floor), objective


def estimate_noise(
    voxels: Voxels,
    dictionary: Dictionary,
    *,
    kind: str = "auto",
    sigma: np.ndarray | None = None,
    threads: int = 1,
    is_rough: bool = False,
) -> Noise:
    """Estimate what the `Noise.kind` and the (n,) ``sigma`` leave open.

    Each round fits a sample at the last round's level, and smooths the variance of its residuals.
    The first level is too low on purpose: one that is too high hides crossings, whose misfit then
    keeps it high. A rough estimate ends a round earlier.
    """
    sample = Sample(voxels, _FEW, threads)
    floors = _floors(sample.signal, kind)
    fitter, objective = loose_fit(dictionary, min(floors, key=lambda floor: abs(floor - 1)))
    if sigma is not None:
        floor = _likeliest_floor(sample, fitter, objective, sample.noise(sigma), floors)
        return Noise(np.asarray(sigma, np.float32), floor)
    sigma = _smooth(voxels, sample, *_linear_residuals(sample.signal, fitter.design.subspace)) / 2

    def improve(sample: Sample, sigma: np.ndarray) -> np.ndarray:
        residuals = _fitted_residuals(sample, fitter, objective, sample.noise(sigma))
        return _smooth(voxels, sample, *residuals)

    sigma = improve(sample, improve(sample, sigma))
    for _ in range(2):  # under a wrong floor the level is too high, and the floor is a multiple
        floor = _likeliest_floor(sample, fitter, objective, sample.noise(sigma), floors)
        if floor == fitter.floor:
            break
        fitter = replace(fitter, floor=floor)
        sigma = improve(sample, sigma)
    return Noise(sigma if is_rough else improve(Sample(voxels, _MANY, threads), sigma), floor)


def _floors(signal: np.ndarray, kind: str) -> tuple[float, ...]:
    """The floors that this kind of noise may have, a magnitude's first."""
    if kind == "auto" and np.mean(signal < 0) > _SIGNED:
        return (0.0,)
    low = 0.0 if np.any(signal < 0, axis=1).mean() > 0.02 else _CLIPPED
    kinds = {"real": (low,), "magnitude": (1.0,), "auto": (1.0, low, *_HIGHER_FLOORS)}
    return kinds.get(kind, (1.0, *_HIGHER_FLOORS))


def _likeliest_floor(
    sample: Sample, fitter: Fitter, objective: Objective, noise: np.ndarray, floors: tuple
) -> float:
    """A magnitude's floor, unless another has clearly more evidence."""
    if len(floors) == 1:
        return floors[0]
    costs: dict[float, float] = {}
    for floor in floors:
        models = sample.fit(replace(fitter, floor=floor), objective, noise)
        costs[floor] = models.heads[:, :, NEG2_LOG_EVIDENCE].min(axis=1).mean(dtype=float)
        if floor > 1 and costs[floor] > costs[1]:
            break
    return min(costs, key=lambda floor: costs[floor] + CONSTANTS.floor_margin * (floor != 1))


def _smooth(
    voxels: Voxels, sample: Sample, variances: np.ndarray, freedom: np.ndarray
) -> np.ndarray:
    """The (n,) sigma, from a sample's chi²-distributed variances of S/S0, by Fisher scoring."""
    s0 = sample.s0.astype(float)
    variances = np.maximum(variances * s0**2, (_LEAST_NOISE * np.median(s0)) ** 2)
    basis = FieldBasis(voxels, sample.rows, CONSTANTS.field_length, CONSTANTS.field_sd)
    logs = np.full(len(variances), np.log(np.median(variances)))
    ceiling = 1 + 4 * np.sqrt(2 / freedom)  # an artefact must not raise its surroundings
    trusted = basis.terms.T * (freedom / 2)
    inverse = np.linalg.inv(trusted @ basis.terms + np.diag(basis.precision))
    for _ in range(6):
        weights = inverse @ (trusted @ (logs + np.minimum(variances / np.exp(logs), ceiling) - 1))
        logs = basis.terms @ weights
    return basis.field(weights / 2).at(voxels)


def _linear_residuals(signal: np.ndarray, subspace: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A first, high guess of each voxel's variance, and its degrees of freedom."""
    volumes = signal.shape[1]
    rank = min(subspace.shape[1], 2 * volumes // 3)
    basis = subspace[1:, :rank].astype(float)
    error = np.sum((signal - signal @ basis @ basis.T) ** 2, axis=1)
    return error / (volumes - rank), np.full(len(signal), float(volumes - rank))


def _fitted_residuals(
    sample: Sample, fitter: Fitter, objective: Objective, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's variance about its models at this noise level, and its degrees of freedom.

    A fibre takes up nearly three of them, and its dispersions as far as the data determined them.
    """
    models, scheme = sample.fit(fitter, objective, noise), fitter.dictionary.scheme
    chances = model_probabilities(models)
    used = (
        CONSTANTS.fibre_freedom
        + models.fibres[:, :, DETERMINED]
        + 2 * models.fibres[:, :, DETERMINED + 1]
    )
    measured = len(scheme) - (0 if sample.missing is None else sample.missing.sum(axis=1))
    freedom = np.maximum(measured - 1 - np.sum(chances[:, COUNT_OF_SLOT] * used, axis=1), 1)
    some = slice(None, None, -(-len(scheme) // 16))  # enough volumes for a mean
    lobes, table = (
        read_lobes(models, fitter.design.compartments, fitter.tissue),
        scheme.directions[some],
    )
    amplitudes = predict_lobes(lobes, fitter.dictionary, fitter.tissue, scheme.bvals[some], table)
    share = variance_share(amplitudes, np.maximum(fitter.floor * noise, 1e-6)[:, None]).mean(axis=1)
    squares = np.sum(chances * models.heads[:, :, SQUARES], axis=1, dtype=float)
    return squares / share / freedom, freedom.astype(float)
