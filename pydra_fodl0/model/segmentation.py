"""White matter, grey matter and CSF as other tools want them: their signals, and their volumes."""

from dataclasses import dataclass

import numpy as np

from pydra_fodl0.model.coefficients import Coefficients, sum_by_voxel
from pydra_fodl0.model.signal.selection import spread_sample
from pydra_fodl0.model.signal.voxels import Voxels, scatter

_SAMPLE = 6000
_LEAST_VOXELS = 5
_LEAST_SHARE = 0.5  # a tissue that fills less of its purest voxels is absent
_NEARLY = 0.9  # of the purest voxels' share
_USUAL_DIFFUSIVITIES = {"grey": 0.8e-3, "csf": 3e-3}  # mm²/s, for a tissue that is absent

_FLUID_WEIGHT = 0.2  # of a voxel's fluid, in the tissue that its fibres are a share of
_USUAL_LEVELS = 0.15, 0.7  # the fibres' share in grey and in white matter
_LEVEL_PRIOR = 0.02  # of a neighbourhood's voxels: what those usual levels count for
_NEIGHBOURHOOD = 40.0  # mm: the side of the box in which the levels are learnt
_SOFTNESS = 0.12  # of the gap between the levels: a step in share that changes the odds e-fold
_COUPLING = 2.0  # log-odds of a voxel's class, if all its neighbours are of it
_ROUNDS = 6
_LARGEST_ISLAND = 1500.0  # mm³: the deep nuclei are larger


@dataclass(frozen=True, eq=False)
class TissueSignals:
    """(1 + shells,) mean signal at b=0 and on each shell, over white matter's at b=0."""

    grey: np.ndarray
    csf: np.ndarray


def white_fraction(fit: Coefficients) -> np.ndarray:
    """(n,) what grey matter and CSF leave of the fractions' sum."""
    return np.maximum(fit.total - fit.grey - fit.csf, 0)


def measure_tissues(voxels: Voxels, fit: Coefficients) -> TissueSignals:
    """Medians over the purest voxels of each tissue. Like MRtrix's, they keep the noise floor."""
    sample, scheme = spread_sample(voxels, _SAMPLE), voxels.scheme
    white = sample[_purest(white_fraction(fit)[sample])]
    unit = np.median(voxels.s0[white if len(white) else sample])

    def measure(name: str) -> np.ndarray:
        rows = np.sort(sample[_purest(getattr(fit, name)[sample])])
        if not len(rows):
            return np.exp(-np.append(0, scheme.shells) * _USUAL_DIFFUSIVITIES[name])
        means = voxels.signal[rows] @ (scheme.members / scheme.members.sum(axis=0))
        attenuation = np.clip(np.median(means, axis=0), 1e-6, 1)
        return np.append(1, attenuation) * np.median(voxels.s0[rows]) / unit

    return TissueSignals(measure("grey"), measure("csf"))


def five_tissues(
    fit: Coefficients,
    mask: np.ndarray,
    brightness: tuple[float, float],
    spacing: np.ndarray | tuple[float, ...] = (2.0, 2.0, 2.0),
) -> np.ndarray:
    """(X, Y, Z, 5) float32 volume fractions for MRtrix's ACT, which sum to 1 in the mask.

    In order: grey matter, deep grey matter (empty), white matter, CSF and lesions (empty).
    This is a segmentation, not the fit's fractions: real white matter holds isotropic signal, and
    the cortex holds fibres. Grey matter that white matter encloses, as a small lesion is, counts
    as white. So does water in white matter, unless it borders on open fluid.

    Args:
        brightness: Of grey matter and of CSF at b=0, over white matter's. It turns shares of the
            signal, in which bright CSF counts for too much, into volumes.
        spacing: The voxel's sides in mm.
    """
    from scipy import ndimage  # slow to import, and most fits export nothing

    fibre, fluid = (scatter(share, mask) for share in _volumes(fit, brightness))
    share = fibre / np.maximum(1 - (1 - _FLUID_WEIGHT) * fluid, _FLUID_WEIGHT)
    white = _white_probability(share, mask * (1 - fluid), mask, np.asarray(spacing))
    is_open = ~mask | (fluid > 0.5) & (white < 0.5)
    parts, _ = ndimage.label((white < 0.5) | is_open)
    is_island = np.bincount(parts.ravel()) * np.prod(spacing) < _LARGEST_ISLAND
    is_island[parts[is_open]] = is_island[0] = False
    white[is_island[parts]] = 1
    fluid *= np.where(ndimage.binary_dilation(is_open), 1, 1 - white)
    tissue, none = mask * (1 - fluid), np.zeros_like(fluid)
    return np.stack([tissue * (1 - white), none, tissue * white, fluid, none], axis=-1, dtype="f4")


def _volumes(fit: Coefficients, brightness: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """(n,) volume fractions of fibre and of fluid, averaged over the voxel's models if known."""
    fibre, grey, csf = white_fraction(fit), fit.grey, fit.csf
    if (lobes := fit.lobes) is not None:
        fibre = sum_by_voxel(lobes.fractions, lobes.counts)
        grey, csf = lobes.isotropic[:, :-1].sum(axis=1), lobes.isotropic[:, -1]
    grey, csf = grey / brightness[0], csf / brightness[1]
    csf = np.where(fibre + grey > 0, csf, 1)  # where nothing was found, no streamline may end
    total = fibre + grey + csf
    return (fibre / total).astype(np.float32), (csf / total).astype(np.float32)


def _white_probability(
    share: np.ndarray, tissue: np.ndarray, mask: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """(X, Y, Z) the probability that a voxel's tissue is white matter rather than grey.

    A hidden Markov random field of two classes, solved by mean-field EM.
    The datum is the fibres' `share` of the tissue. Each class's level of it is learnt
    locally, since noise and diffusivities vary over the brain. A Potts prior draws a voxel to the
    class of its six neighbours, each weighed by its volume of `tissue`. What lies outside the
    `mask` counts as grey, since the brain's surface is cortex.
    """
    from scipy import ndimage, special

    box = 2 * np.rint(_NEIGHBOURHOOD / spacing / 2).astype(int) + 1
    nearness = spacing.min() / spacing / (2 * np.sum(spacing.min() / spacing))

    def level(weights: np.ndarray, usual: float) -> np.ndarray:
        sums, counts = (ndimage.uniform_filter(v, box) for v in (weights * share, weights))
        return (sums + _LEVEL_PRIOR * usual) / (counts + _LEVEL_PRIOR)

    white = (share > np.mean(_USUAL_LEVELS)).astype(np.float32)
    for _ in range(_ROUNDS):
        low, high = map(level, (tissue * (1 - white), tissue * white), _USUAL_LEVELS)
        odds = (share - (low + high) / 2) / (_SOFTNESS * np.maximum(high - low, _USUAL_LEVELS[0]))
        votes = tissue * (2 * white - 1) - ~mask
        for axis, weight in enumerate(nearness):
            odds += ndimage.convolve1d(votes, _COUPLING * weight * np.array([1, 0, 1]), axis)
        white = special.expit(odds)
    return white


def _purest(shares: np.ndarray) -> np.ndarray:
    """Which voxels are about as pure as any. None if the tissue is absent."""
    purest = np.sort(shares)[-min(_LEAST_VOXELS, len(shares))]
    return (shares >= _NEARLY * min(purest, 1)) & (purest >= _LEAST_SHARE)
