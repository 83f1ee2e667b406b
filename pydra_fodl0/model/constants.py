"""Every tuned constant of the refined method and of its calibration.

docs/method.md has the equation that each belongs to, and the reason for its value. Costs are
-2 log probabilities, dispersions are variances in squared sines, and angles are in degrees.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Constants:
    """The same for every scan. What differs between scans is learnt: see `Tissue` and `Priors`."""

    # The signal and the likelihood
    restriction: float = 0.33  # restricted tissue's diffusivity, over grey matter's
    model_error: float = 0.03  # of the RMS signal
    tail: float = 6.0  # degrees of freedom of the Student-t laws
    s0_error: float = 0.025  # of S0, beyond its noise
    most_overfill: float = 36.0  # what fractions that sum to over one can cost

    # The priors of one fibre, and the weighing of models
    dispersion_sd: float = 0.015
    least_dispersion: float = -0.04
    most_dispersion: float = 0.15
    widest_anisotropy: float = 0.04  # the largest scale that its prior can learn
    fibre_cost: float = 2.0  # the l0 penalty, under the spatial prior
    lone_cost: float = -0.3  # the same for a voxel that is fitted alone
    initial_cost: float = -3.0  # and in a fit that only seeds the spatial prior
    occam: float = 0.6  # the power of Laplace's Occam factor
    temperature: float = 3.0  # of the posterior, when neighbours are used

    # Neighbours. Lengths are in shortest voxel edges.
    along: float = 1.6  # the reach of a neighbour, and of its fibre along itself
    across: float = 1.1  # that of its fibre across itself
    variation: float = 0.05  # of each measurement from voxel to voxel, over the RMS signal
    shape_change: float = 0.0075  # of the components that set the FOD's shape, over the norm
    unlike: float = 4.3  # the z-score at which a neighbour is not pooled
    axis_sd: float = 0.08  # the least width of a component of the spatial prior, as a sine
    fraction_sd: float = 0.08  # the same in the fraction
    isotropic_sd: float = 0.05  # the scale of the Markov field of isotropic tissue

    # The outputs
    separation: float = 23.0  # fibres closer than this are one, in a voxel or next door
    least_fraction: float = 0.06  # of a peak, and of an FOD
    least_share: float = 0.2  # of the largest peak
    peak_cost: float = 4.0  # of each, when neighbours are used
    third_peak_cost: float = 26.0  # on top of that
    claim_angle: float = 70.0  # a peak has none of a lobe that is further away
    ringing: float = 0.092  # the highest side lobe of a lobe of density one
    held: float = 0.022  # the variance that the narrowest lobe stands for

    # The calibration
    coherence: float = 0.1  # the least correlation of a voxel's anisotropy with its neighbours'
    response_share: float = 0.02  # of the mask
    least_fa: float = 0.6  # of the highest, in a voxel of the response
    dark: float = 0.35  # the least S0 of such a voxel, over the median
    grey_ratio: float = 0.9  # grey matter's diffusivity over the response's, if it is not in view
    grey_margin: float = 1.5  # standard deviations from typical grey matter's signal to pure
    fibre_freedom: float = 2.6  # degrees of freedom that an axis and a fraction take up
    floor_margin: float = 0.4  # the cost, in each voxel, of a floor that is not a magnitude's
    field_length: float = 60.0  # mm, of the bias field and the noise map
    field_sd: float = 0.5  # of their logarithms


CONSTANTS = Constants()

TERMS: dict[str, dict[str, float]] = {
    "model error": {"model_error": 1e-3},
    "heavy tails": {"tail": 1e3},
    "b=0 row": {"s0_error": 10.0},
    "isotropic dispersion": {"dispersion_sd": 1e-3},
    "anisotropic dispersion": {"widest_anisotropy": 1e-3},
    "tempering": {"temperature": 1.0},
    "pooling of shapes": {"shape_change": 1e3},
    "prior from neighbours' fixels": {"axis_sd": 1e3},
    "prior on isotropic tissue": {"isotropic_sd": 1e3},
    "costs of peaks": {"peak_cost": 0.0, "third_peak_cost": 0.0},
    "bias field": {"field_length": 1e4},
}
"""For the study's ablation: the values that switch each term of the model off."""


@contextmanager
def without(term: str) -> Iterator[None]:
    """Switch one of the `TERMS` off, for every fit in this process."""
    usual = dict(vars(CONSTANTS))
    vars(CONSTANTS).update(TERMS[term])
    try:
        yield
    finally:
        vars(CONSTANTS).update(usual)
