"""The outputs of a voxel's models: the peaks of one, and the lobes of all at their probability."""

import math
from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.coefficients import Coefficients, Lobes, sum_by_voxel
from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.refined.layout import (
    ANISOTROPY,
    AS_PEAKS,
    AXIS,
    AXIS_VARIANCE,
    COUNT_OF_SLOT,
    DISPERSION,
    FRACTION,
    MAX_FIBRES,
    MAX_PEAKS,
    NEG2_LOG_EVIDENCE,
    SQUARES,
    TANGENT,
    Models,
)
from pydra_fodl0.model.refined.voxel.forward import ROUNDING
from pydra_fodl0.model.signal.response import Tissue

_CHI2_95 = 5.99  # with two degrees of freedom
_NEGLIGIBLE = 0.02  # a model that is less likely than this share of the best leaves no lobe


class Weighing(NamedTuple):
    """How models are weighed. Neighbours count more than once, so their evidence is discounted."""

    temperature: float = 1.0
    peak_cost: float = 0.0
    third_peak_cost: float = 0.0


PLAIN = Weighing()  # for voxels that were fitted alone


class Best(NamedTuple):
    """The model that gives each of n voxels its peaks."""

    counts: np.ndarray  # (n,)
    heads: np.ndarray  # (n, HEAD_SIZE)
    records: np.ndarray  # (fibres, RECORD), voxel after voxel


def model_probabilities(models: Models, weighing: Weighing = PLAIN) -> np.ndarray:
    """(n, 5) the tempered posterior probability of each number of fibres."""
    costs = models.heads[:, :, NEG2_LOG_EVIDENCE]
    odds = np.exp((costs.min(axis=1, keepdims=True) - costs) / (2 * weighing.temperature))
    odds *= odds > _NEGLIGIBLE
    return odds / odds.sum(axis=1, keepdims=True)


def tissue_shares(models: Models, compartments: int, weighing: Weighing = PLAIN) -> np.ndarray:
    """(n, 3) the posterior mean fractions of fibres, of isotropic tissue and of CSF."""
    chances = model_probabilities(models, weighing)
    fibres = np.sum(chances[:, COUNT_OF_SLOT] * models.fibres[:, :, FRACTION], axis=1)
    others = np.einsum("vk,vkc->vc", chances, models.heads[:, :, :compartments])
    return np.c_[fibres, others[:, :-1].sum(axis=1), others[:, -1]]


def best_models(models: Models, weighing: Weighing = PLAIN) -> Best:
    """The model of least cost among those whose fibres can be peaks.

    Whether a voxel has any is decided first, so that the cost of a third peak never empties it.
    """
    peaks = np.minimum(np.arange(MAX_FIBRES + 1, dtype=np.float32), MAX_PEAKS)
    costs = models.heads[:, :, AS_PEAKS] + weighing.peak_cost * peaks
    has_peaks = costs.argmin(axis=1) > 0
    costs[:, MAX_PEAKS:] += weighing.third_peak_cost
    counts = has_peaks * (1 + costs[:, 1:].argmin(axis=1))
    heads = models.heads[np.arange(len(counts)), counts]
    kept = counts[:, None] == COUNT_OF_SLOT
    crowded = np.flatnonzero(counts > MAX_PEAKS)  # their smallest fibre counts as isotropic
    fractions = np.where(kept[crowded], models.fibres[crowded, :, FRACTION], np.inf)
    kept[crowded, fractions.argmin(axis=1)] = False
    heads[crowded, 0] += fractions.min(axis=1)
    return Best(np.minimum(counts, MAX_PEAKS), heads, models.fibres[kept])


def read_lobes(
    models: Models,
    compartments: int,
    tissue: Tissue,
    scale: np.ndarray | float = 1.0,
    weighing: Weighing = PLAIN,
) -> Lobes:
    """The fibres of every model. The (n,) ``scale`` turns a fraction into a density.

    A lobe is widened by what the fit cannot see: the posterior variance of its axis, and the
    dispersion that is already in the response, which is taken to be the scale of the scan's fans.
    A voxel that probably has no fibre gets no lobes, unless they add up to the smallest peak.
    """
    chances = model_probabilities(models, weighing)
    weights = chances[:, COUNT_OF_SLOT] * models.fibres[:, :, FRACTION]
    is_empty = (weights.sum(axis=1) < CONSTANTS.least_fraction) & (chances[:, 0] > 0.5)
    chances[is_empty], weights[is_empty] = np.eye(MAX_FIBRES + 1)[0], 0
    kept = weights > 0
    records = models.fibres[kept]
    axes, tangents = records[:, AXIS : AXIS + 3].copy(), records[:, TANGENT : TANGENT + 3]
    size = _anisotropy(records)
    # A copy: on strided arrays NumPy 1.26 rounds by where they lie in memory (its change 26972).
    cosine, sine = records[:, ANISOTROPY : ANISOTROPY + 2].T.copy()
    angle = np.arctan2(sine, cosine)[:, None] / 2
    across = np.cos(angle) * tangents + np.sin(angle) * np.cross(axes, tangents)
    return Lobes(
        counts=kept.sum(axis=1, dtype=np.int32),
        axes=axes,
        spreads=_mean_dispersion(records) - size,
        fans=np.sqrt(2 * size)[:, None] * across,
        doubts=records[:, AXIS_VARIANCE] + np.float32(tissue.anisotropy_sd),
        fractions=weights[kept],
        densities=(weights * np.reshape(scale, (-1, 1)).astype(np.float32))[kept],
        isotropic=np.einsum("vk,vkc->vc", chances, models.heads[:, :, :compartments]),
    )


def read_coefficients(
    models: Models,
    compartments: int,
    tissue: Tissue,
    signal: np.ndarray,
    brightness: np.ndarray | None,
    weighing: Weighing,
) -> Coefficients:
    """The result for voxels with this (n, m) own S/S0.

    ``brightness`` is their (n,) S0 over that of pure fibres. Without it, it is what lets the
    volumes of each voxel's tissues sum to one.
    """
    if brightness is None:
        volumes = tissue_shares(models, compartments, weighing) / [1, tissue.grey_s0, tissue.csf_s0]
        brightness = 1 / np.maximum(volumes.sum(axis=1), 1e-6)
    best = best_models(models, weighing)
    lobes = read_lobes(models, compartments, tissue, brightness / tissue.unit, weighing)
    fractions, isotropic = best.records[:, FRACTION], best.heads[:, :compartments]
    total = sum_by_voxel(fractions, best.counts) + isotropic.sum(axis=1)
    scale = 1 / np.maximum(total, 1)  # an overfilled voxel's fractions are shares of their sum
    densities, scatter = _gather_lobes(best, lobes)
    sines = np.sqrt(np.clip(2 * _mean_dispersion(best.records), 0, 1))
    # The model's own error is systematic: more volumes, or less noise, do not average it out.
    variances = weighing.temperature * best.records[:, AXIS_VARIANCE] + CONSTANTS.model_error**2
    return Coefficients(
        counts=best.counts.astype(np.int32),
        directions=best.records[:, AXIS : AXIS + 3].copy(),
        weights=fractions * np.repeat(scale, best.counts),
        atoms=np.full(len(fractions), -1, np.int32),
        cones=np.fmin(np.degrees(np.sqrt(_CHI2_95 * variances + scatter)), 90),
        csf=isotropic[:, -1] * scale,
        grey=isotropic[:, :-1].sum(axis=1) * scale,
        total=total * scale,
        nmse=best.heads[:, SQUARES] / np.maximum(np.einsum("vm,vm->v", signal, signal), 1e-12),
        harmonics=np.zeros((len(signal), 0), np.float32),
        densities=densities,
        dispersions=np.degrees(np.arcsin(sines)),
        lobes=lobes,
    )


def _gather_lobes(best: Best, lobes: Lobes) -> tuple[np.ndarray, np.ndarray]:
    """Each peak's share of the lobes round it: their density, and a mean squared sine.

    That is of their angle to the peak, for those near enough to be another reading of it.
    """
    is_peak = np.arange(MAX_PEAKS) < best.counts[:, None]
    axes = np.zeros((*is_peak.shape, 3), np.float32)
    axes[is_peak] = best.records[:, AXIS : AXIS + 3]
    cosines = np.abs(np.einsum("lpi,li->pl", np.repeat(axes, lobes.counts, axis=0), lobes.axes))
    far, near = np.cos(np.radians([CONSTANTS.claim_angle, CONSTANTS.separation], dtype=np.float32))
    claims = np.clip((cosines - far) / (near - far), 0, 1)
    claims *= claims.max(axis=0) * lobes.densities / np.maximum(claims.sum(axis=0), 1e-9)
    densities = sum_by_voxel(claims.T, lobes.counts)[is_peak]
    is_rival = cosines > math.cos(math.radians(2 * CONSTANTS.separation))
    squares = sum_by_voxel((claims * is_rival * (1 - cosines**2).clip(0)).T, lobes.counts)[is_peak]
    return densities, squares / np.maximum(densities, 1e-9)


def _anisotropy(records: np.ndarray) -> np.ndarray:
    return np.sqrt(records[:, ANISOTROPY] ** 2 + records[:, ANISOTROPY + 1] ** 2)


def _mean_dispersion(records: np.ndarray) -> np.ndarray:
    """The variance of a fibre's directions, averaged over the two ways across it."""
    return records[:, DISPERSION] + np.sqrt(_anisotropy(records) ** 2 + ROUNDING**2) - ROUNDING
