"""Where the refined method keeps a voxel's models, and the constants of their objective.

A voxel has five models, of zero to four fibres. Each is a head and a record for each fibre. While
it is being fitted it is a "point": an array with the fibres in its first rows and the head last.
"""

from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.compute.jit import scratch, step

MAX_PEAKS = 3
MAX_FIBRES = HEAD = 4  # only the spatial prior can support a fourth, and it is in the FOD alone

# A fibre. Its directions are Gaussian about the axis, with variances in squared sines of angles.
# DISPERSION is the variance that they have every way. ANISOTROPY is half of what they have beyond
# that in one plane, times the cosine and the sine of twice that plane's angle from the tangent.
AXIS, TANGENT, DISPERSION, ANISOTROPY, FRACTION = 0, 3, 6, 7, 9
PARAMETERS = 10
AXIS_VARIANCE = 10  # the posterior variance of the axis, averaged over the two ways across it
DETERMINED = 11  # the shares of the two dispersions' prior variances that the data removed
RECORD = 13

# A component of the spatial prior. In a point it follows the record of the fibre that took it.
# A voxel has one for each fibre. One more, at HEAD, is for the fraction of isotropic tissue.
PRIOR_AXIS, AXIS_PRECISION, PRIOR_FRACTION, FRACTION_PRECISION = 0, 3, 4, 5
LOG_RATIO = 6  # twice the log of its height over that of the uniform prior
COMPONENT = 7
ABSENT = -60.0  # the LOG_RATIO of an empty component

# A head starts with the isotropic fractions, of which CSF is the last in use.
COMPARTMENTS = 3
NEG2_LOG_EVIDENCE = 3  # with the l0 prior; infinite if the model was not worth fitting
AS_PEAKS = 4  # the same, but infinite also if the fibres are too small or too close to be peaks
SQUARES = 5  # of the residuals of the voxel's own weighted volumes
LOWER_BOUND = 6  # of NEG2_LOG_EVIDENCE with one more fibre, before that fibre's own prior
HEAD_SIZE = 7

COUNT_OF_SLOT = np.repeat(np.arange(MAX_FIBRES + 1), np.arange(MAX_FIBRES + 1))


class Objective(NamedTuple):
    """What the kernels need of `Constants` and `Tissue`, under the same names, and the search."""

    dispersion_sd: float
    anisotropy_sd: float
    least_dispersion: float
    most_dispersion: float
    model_error: float
    s0_error: float
    most_overfill: float
    tail: float
    fibre_cost: float
    occam: float
    least_fraction: float
    least_share: float
    largest_cosine: float  # between two peaks
    most_fibres: int
    margin: float  # a model is fitted only if it might win by this much
    stall: float  # a crossing that lost to fewer fibres by more gets no further one
    contender: float  # a model that lost by more is not revised
    least_fourth: float  # the fraction that the spatial prior must expect of a fourth fibre
    steps: int  # of Levenberg-Marquardt
    is_revision: bool  # whether only the spatial prior has changed since the last fit


class Models(NamedTuple):
    """The models of each of n voxels, in float32."""

    heads: np.ndarray  # (n, 5, HEAD_SIZE)
    fibres: np.ndarray  # (n, 10, RECORD); `COUNT_OF_SLOT` says which model each is in

    def rows(self, rows: slice | np.ndarray) -> "Models":
        """Some voxels: a view for a slice, and a copy for indices."""
        return Models(self.heads[rows], self.fibres[rows])


@step
def first_slot(fibres: int) -> int:
    """Where the records of the model with so many fibres begin."""
    return fibres * (fibres - 1) // 2


def uniform_prior(n: int) -> np.ndarray:
    """(n, HEAD + 1, COMPONENT) a spatial prior whose components are all empty."""
    components = scratch((n, HEAD + 1, COMPONENT), np.float32)
    components[:, :, LOG_RATIO] = ABSENT
    return components


def unfitted(n: int) -> Models:
    """Room for n voxels."""
    heads = scratch((n, MAX_FIBRES + 1, HEAD_SIZE), np.float32)
    heads[:, :, NEG2_LOG_EVIDENCE] = np.inf
    return Models(heads, scratch((n, len(COUNT_OF_SLOT), RECORD), np.float32))
