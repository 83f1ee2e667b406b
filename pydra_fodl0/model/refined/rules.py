"""The constants of the refined method. Costs and penalties are in units of chi²."""

import math
from typing import NamedTuple

MAX_FIBRES = 3


class Rules(NamedTuple):
    """How a voxel's models are fitted and scored.

    A pair holds a value for a caution of zero, in a smooth field of fibres, and for a caution of
    one, in a rough field or a voxel on its own.
    """

    most_fibres: int = MAX_FIBRES
    first_penalty: float = 8.5
    later_penalty: tuple[float, float] = (3.2, 5.8)
    fanning: tuple[float, float] = (0.001, 0.005)  # a later fibre pays this share of the evidence
    occam: float = 0.8  # and this times its logarithm
    margin: float = 3.0  # a model that must lose by more is not fitted for the vote
    least_fraction: float = 0.1
    least_share: float = 0.2  # of the largest fibre
    largest_cosine: float = math.cos(math.radians(20))  # between two fibres
    sharpness_spread: tuple[float, float] = (0.045, 0.065)  # of its Student-t prior about one
    sharpness_tail: float = 4.5
    s0_error: float = 0.025  # of S0, beyond its noise
    s0_tail: float = 6.0  # of the b=0 row's Student-t loss
    noise_tail: float = 10.0  # how many volumes' worth of trust the noise level gets
    model_error: float = 0.006  # of the signal: keeps noise-free data from earning every fibre
    tolerance: float = 0.2  # a fit stops when a step would gain less
    budget: float = 6.0  # of the reweighted-l1 start; a tighter one loses third fibres
    rounds: int = 3
    start_slack: float = 0.03  # in sigmas: the start ignores atoms with a smaller gradient


class Coherence(NamedTuple):
    """How neighbours are used. A pair holds the ends of a linear ramp from zero to one."""

    shared: float = 0.0  # correlation between the errors of neighbours; measured on each scan
    own_weight: float = 0.0  # share of a pooled signal that is reserved for the voxel itself
    least_caution: float = 0.0
    reach: float = 1.5  # of the Gaussian weight by distance, in shortest voxel edges
    slack: float = 0.06  # of the signal: a difference that small counts as noise
    alike: tuple[float, float] = (3.0, -0.5)  # pooling weight, by difference in deviations
    same: tuple[float, float] = (1.0, -0.5)  # a stricter test, which measures smoothness
    gate: tuple[float, float] = (0.1, 0.22)  # pooling is on, by smoothness
    rough: tuple[float, float] = (0.35, 0.15)  # caution, by smoothness
    backing: tuple[float, float] = (math.cos(math.radians(16)), math.cos(math.radians(8)))
    bonus: float = 14.0  # for a fibre that all the neighbours have
    malus: float = 4.0  # for any fibre, where the neighbours agree on some
    most_credit: float = 6.0  # about a penalty, so that agreement alone adds no fibre
    kinship: float = math.cos(math.radians(30))  # within this, a neighbour's fibre is the same
    pull: tuple[float, float] = (0.2, 0.5)  # neighbours steer a fibre, by the share that has it
    drift: float = 0.08  # radians by which a fibre may differ from its neighbours' mean
    cone_scale: float = 1.05  # the posterior has heavier tails than its Gaussian
    cone_bend: float = 0.58  # pooling's bias, per unit of the neighbours' spread


def allow_for_shared_error(rules: Rules, correlation: float) -> tuple[Rules, Coherence]:
    """The constants for a scan in which the errors of neighbours have this correlation.

    Independent noise gives the defaults. Shared error does not average out, and it marks a scan
    that the model fits only roughly. Each voxel then keeps more of its own signal, votes count
    for less, later fibres need more evidence, and a first one needs less, since the noise level
    holds that misfit too.
    """
    shared = max(correlation - 0.02, 0.0)  # the estimate's own error
    roughly = min(shared / 0.13, 1.0)
    own = min(2 * shared, 0.5)
    coherence = Coherence(shared, own_weight=own, least_caution=1.5 * roughly)
    coherence = coherence._replace(bonus=(1 - own) * coherence.bonus)
    return rules._replace(first_penalty=rules.first_penalty - 2 * roughly), coherence
