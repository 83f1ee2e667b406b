"""The scanner's gain and bias field: the S0 that pure fibres would have in each voxel."""

from dataclasses import replace

import numpy as np

from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.signal.field import Field, FieldBasis
from pydra_fodl0.model.signal.response import Tissue
from pydra_fodl0.model.signal.voxels import Voxels

_ROUNDS = 8
_LEAST_ERROR = 0.01


def estimate_gain(
    voxels: Voxels, sample: np.ndarray, shares: np.ndarray, tissue: Tissue, *, is_frozen: bool
) -> tuple[Field, Tissue]:
    """The field, and the tissue with its S0s fitted too unless it is frozen.

    ``shares`` are the sample's (s, 3) fractions of fibres, grey matter and CSF. Their volumes fill
    the voxel, so the field is S0 times the sum of each share over its tissue's relative S0. That
    holds less well the more a voxel has of fluid, or of tissue that overfills it: such voxels
    count for little, and so neither oedema nor an infarct passes for bias.
    """
    basis = FieldBasis(voxels, sample, CONSTANTS.field_length, CONSTANTS.field_sd)
    log_s0, total = np.log(voxels.s0[sample].astype(float)), shares.sum(axis=1, dtype=float)
    strangeness = (shares[:, 2] + np.abs(total - 1)) ** 2
    shares = (shares + 1e-4) / (total[:, None] + 3e-4)
    mean = np.r_[np.zeros(len(basis.precision)), np.log([tissue.grey_s0, tissue.csf_s0])]
    precision = np.r_[basis.precision, [1e12 if is_frozen else CONSTANTS.field_sd**-2] * 2]
    found = mean.copy()
    found[-3] = np.median(log_s0)
    for _ in range(_ROUNDS):  # Gauss-Newton, under a Student-t loss
        volumes = shares * np.exp(-np.r_[0, found[-2:]])
        filled = volumes.sum(axis=1)
        errors = log_s0 + np.log(filled) - basis.terms @ found[:-2]
        jacobian = np.hstack([basis.terms, volumes[:, 1:] / filled[:, None]])
        usual = strangeness <= np.median(strangeness)
        scale = max(1.48 * np.median(np.abs(errors[usual])), _LEAST_ERROR)
        trusted = jacobian.T / (scale**2 + strangeness + errors**2 / CONSTANTS.tail)
        normal = trusted @ jacobian + np.diag(precision)
        found += np.linalg.solve(normal, trusted @ errors + precision * (mean - found))
    if not is_frozen:
        grey, csf = np.exp(found[-2:]).round(4).tolist()
        tissue = replace(tissue, grey_s0=grey, csf_s0=csf)
    return basis.field(found[:-2]), tissue
