"""How far a scan lies from controls, given its covariates.

The controls are fitted by least squares. A scan's residual over the standard error of a new
observation, s sqrt(1 + x'(X'X)^-1 x), follows Student's t if the scan is like them. The z-score is
the normal deviate with the same tail, so it means the same with 12 controls as with 120.
"""

import numpy as np
from scipy import special

LEAST_CONTROLS = 10  # and one more for each column of covariates
FALSE_FLAGS = 0.05  # the chance that a sound scan has any tract flagged


def z_scores(
    values: np.ndarray, covariates: np.ndarray, controls: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One measure of n scans against the controls. Nobody is compared with themselves.

    Args:
        values: (n,), with NaN where it is unknown.
        covariates: (n, k), likewise.
        controls: (n,) whether each scan is in the reference.
        own: (n,) the index of the control that is the same person's, or -1.

    Returns:
        (n,) z-scores and (n,) expected values. NaN with too few controls, or for a scan of a
        kind that they lack, such as another site.
    """
    known = np.isfinite(values) & np.isfinite(covariates).all(1)
    used = controls & known
    if np.count_nonzero(used) < LEAST_CONTROLS:
        return np.full(len(values), np.nan), np.full(len(values), np.nan)
    centred = np.nan_to_num(covariates - covariates[used].mean(0))
    design = np.c_[np.ones(len(values)), centred / np.maximum(np.abs(centred).max(0), 1e-12)]
    inverse = np.linalg.pinv(design[used], 1e-9)
    gram, span = inverse @ inverse.T, inverse @ design[used]
    expected = design @ inverse @ values[used]
    errors = values - expected
    leverage = np.einsum("ni,ij,nj->n", design, gram, design)
    freedom = np.count_nonzero(used) - round(np.trace(span))
    known &= np.abs(design @ span - design).max(1) < 1e-6
    known &= freedom >= LEAST_CONTROLS - 1

    # Take each person's own control out of the fit, by the Sherman-Morrison formula.
    has_own = (own >= 0) & used[own]
    room = np.where(has_own, 1 - leverage[own], 1)
    known &= room > 1e-6
    room, error = np.maximum(room, 1e-6), np.where(has_own, errors[own], 0)
    shared = has_own * np.einsum("ni,ij,nj->n", design, gram, design[own])
    expected = expected - shared * error / room
    squares = errors[used] @ errors[used] - error**2 / room
    known &= squares > 1e-12 * values[used] @ values[used]
    left = np.maximum(freedom - has_own, 1)
    variance = np.where(known, squares, np.nan) / left * (1 + leverage + shared**2 / room)
    t = (values - expected) / np.sqrt(variance)
    tail = np.maximum(special.stdtr(left, -np.abs(t)), 1e-300)
    return -np.sign(t) * special.ndtri(tail), np.where(known, expected, np.nan)


def flag_limits(z: np.ndarray) -> np.ndarray:
    """(n,) the size from which one of a scan's (n, tracts) z-scores is flagged: Bonferroni's."""
    return -special.ndtri(FALSE_FLAGS / 2 / np.maximum(np.isfinite(z).sum(1), 1))
