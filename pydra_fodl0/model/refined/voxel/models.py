"""Fit the models of zero to four fibres in a block of voxels, with a voxel in each lane."""

from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.compute.jit import kernel, routine, single, step, unsigned
from pydra_fodl0.model.compute.lanes import WIDTH, Lanes, any_lane, splat
from pydra_fodl0.model.refined.layout import (
    AS_PEAKS,
    COMPONENT,
    FRACTION,
    HEAD,
    HEAD_SIZE,
    LOG_RATIO,
    LOWER_BOUND,
    MAX_FIBRES,
    MAX_PEAKS,
    NEG2_LOG_EVIDENCE,
    PARAMETERS,
    PRIOR_FRACTION,
    RECORD,
    Models,
    Objective,
    first_slot,
)
from pydra_fodl0.model.refined.voxel.descent import copy_point, descend, take_step
from pydra_fodl0.model.refined.voxel.design import (
    CURRENT,
    FEATURES,
    FITTED_REST,
    FLOOR_VARIANCE,
    MEASURED_REST,
    PER_SIGMA,
    RIVAL,
    SIMPLER,
    SPARE,
    VOLUMES,
    Design,
    Workspace,
    in_lanes,
)
from pydra_fodl0.model.refined.voxel.evidence import weigh_model
from pydra_fodl0.model.refined.voxel.priors import assign_components
from pydra_fodl0.model.refined.voxel.starts import (
    add_best_atom,
    adopt_components,
    split_largest,
    start_isotropic,
)


class Block(NamedTuple):
    """What is known of n voxels, in float32, and room to work on them."""

    signal: np.ndarray  # (n, m) S/S0 to fit, perhaps pooled; NaN where it is missing
    measured: np.ndarray  # (n, m) the voxel's own
    rest: tuple[np.ndarray, np.ndarray]  # (n,) the squares that stand-ins leave out of each
    floor: np.ndarray  # (n,) the sigma of the noise floor, over S0
    variance: np.ndarray  # (n,) of the signal's error
    components: np.ndarray  # (n, HEAD + 1, COMPONENT) of the spatial prior, highest first
    features: np.ndarray  # (n, FEATURES) of the residual of the last model fitted
    queue: np.ndarray  # (n + WIDTH,) int64: the voxels whose next model is worth fitting


@kernel
def fit_models(
    design: Design, objective: Objective, work: Workspace, block: Block, models: Models
) -> None:
    """Fill ``models``. Any that it holds already serve as starts."""
    if objective.is_revision:
        _drop_losers(objective, models)
    for fibres in range(MAX_FIBRES + 1):
        count = _fill_queue(objective, block, models, fibres)
        for first in range(0, count, WIDTH):
            voxels = block.queue[first : first + WIDTH]
            _load(design, objective, work, block, models, voxels, fibres)
            _fit_lanes(design, objective, in_lanes(work), fibres)
            _store(work, block, models, voxels, fibres)


@step
def _drop_losers(objective: Objective, models: Models) -> None:
    """Forget the models that lost by more than a new spatial prior could make up.

    They can still give the peaks, should a winner's fibres come too close for that.
    """
    for heads in models.heads:
        best = _best_as_peaks(heads, MAX_FIBRES + 1)
        for fibres in range(MAX_FIBRES + 1):
            if heads[fibres, NEG2_LOG_EVIDENCE] > best + objective.contender:
                heads[fibres, NEG2_LOG_EVIDENCE] = np.inf


@step
def _best_as_peaks(heads: np.ndarray, count: int) -> float:
    best = heads[0, AS_PEAKS]
    for fibres in range(count):
        best = min(best, heads[fibres, AS_PEAKS])
    return best


@step
def _might_win(
    objective: Objective, heads: np.ndarray, components: np.ndarray, fibres: int
) -> bool:
    """Whether the last model left enough for one more fibre to pay its way."""
    if fibres > objective.most_fibres or not heads[fibres - 1, NEG2_LOG_EVIDENCE] < np.inf:
        return False
    if fibres > MAX_PEAKS and components[fibres - 1, PRIOR_FRACTION] < objective.least_fourth:
        return False
    best = _best_as_peaks(heads, fibres)
    # Three fibres at right angles look isotropic, so losing to no fibre at all says nothing.
    if best < heads[0, AS_PEAKS] and heads[fibres - 1, NEG2_LOG_EVIDENCE] > best + objective.stall:
        return False
    prior = objective.fibre_cost - max(components[fibres - 1, LOG_RATIO], 0)
    return heads[fibres - 1, LOWER_BOUND] + prior < best - objective.margin


@step
def _fill_queue(objective: Objective, block: Block, models: Models, fibres: int) -> int:
    """List the voxels in which to fit this many fibres, and strike the model from the rest."""
    count = 0
    for voxel in range(len(block.signal)):
        heads = models.heads[voxel]
        if objective.is_revision:
            wanted = heads[fibres, NEG2_LOG_EVIDENCE] < np.inf
        else:
            wanted = fibres == 0 or _might_win(objective, heads, block.components[voxel], fibres)
        if wanted:
            block.queue[count] = voxel
            count += 1
        elif not objective.is_revision:
            heads[fibres, NEG2_LOG_EVIDENCE] = heads[fibres, AS_PEAKS] = np.inf
    for spare in range(count, count + WIDTH):  # idle lanes repeat a voxel
        block.queue[spare] = block.queue[max(count - 1, 0)]
    return count


@routine
def _fit_lanes(design: Design, objective: Objective, work: Workspace, fibres: int) -> None:
    """Leave the fitted and weighed model in the first point. The second holds any earlier fit."""
    point = work.points[CURRENT]
    if fibres == 0:
        start_isotropic(design, work, point)
    elif objective.is_revision:
        copy_point(work.points[RIVAL], point, fibres, splat(1) > 0, PARAMETERS)
    else:
        _choose_start(design, objective, work, fibres)
    assign_components(work.components, point, fibres, work.vectors[SPARE])
    cost, misfit = descend(design, objective, work, point, fibres, objective.steps)
    weigh_model(design, objective, work, point, fibres, cost, misfit)


@step
def _choose_start(design: Design, objective: Objective, work: Workspace, fibres: int) -> None:
    """Take one step from each of two starts, and keep the better."""
    point, rival, simpler = work.points[CURRENT], work.points[RIVAL], work.points[SIMPLER]
    is_new = ~(rival[HEAD, NEG2_LOG_EVIDENCE] < np.inf)
    if fibres > MAX_PEAKS:
        adopt_components(work.components, rival)
    elif fibres > 1:
        split_largest(simpler, fibres - 1, point)
        copy_point(point, rival, fibres, is_new, PARAMETERS)
    add_best_atom(design, work, simpler, fibres - 1, point)
    cost = _try_start(design, objective, work, point, fibres)
    # What is split should be a fibre, and not a ripple on isotropic signal.
    can_split = (splat(fibres) > 1) & (rival[0, FRACTION] > objective.least_fraction)
    has_rival = ~is_new | can_split | (splat(fibres) > MAX_PEAKS)
    if any_lane(has_rival):
        is_better = has_rival & (_try_start(design, objective, work, rival, fibres) < cost)
        copy_point(rival, point, fibres, is_better, PARAMETERS)


@routine
def _try_start(
    design: Design, objective: Objective, work: Workspace, point: np.ndarray, fibres: int
) -> Lanes:
    assign_components(work.components, point, fibres, work.vectors[SPARE])
    return take_step(design, objective, work, point, fibres)


@routine
def _load(
    design: Design,
    objective: Objective,
    work: Workspace,
    block: Block,
    models: Models,
    voxels: np.ndarray,
    fibres: int,
) -> None:
    """A voxel to each lane: its signal, noise and spatial prior, this model and the simpler one."""
    signal, measured = work.signal[1:], work.measured[1:]
    weights, scalars = work.weights[1:], work.scalars
    for lane in range(WIDTH):
        voxel, volumes, energy = unsigned(voxels[lane]), design.volumes, single(0)
        for i in range(len(signal)):
            is_there = block.signal[voxel, i] == block.signal[voxel, i]
            signal[i, lane] = value = block.signal[voxel, i] if is_there else single(0)
            measured[i, lane] = block.measured[voxel, i] if is_there else single(0)
            weights[i, lane] = is_there
            volumes, energy = volumes - (not is_there), energy + value * value
        variance = block.variance[voxel] + objective.model_error**2 * energy / max(volumes, 1)
        scalars[PER_SIGMA, lane] = precision = single(1 / np.sqrt(variance))
        for i in range(len(signal)):
            weights[i, lane] *= precision
        work.weights[0, lane] = 1 / np.sqrt(variance / design.n_b0 + objective.s0_error**2)
        scalars[FLOOR_VARIANCE, lane] = max(block.floor[voxel] ** 2, 1e-10)
        scalars[VOLUMES, lane] = volumes
        scalars[FITTED_REST, lane] = block.rest[0][voxel]
        scalars[MEASURED_REST, lane] = block.rest[1][voxel]
        for j in range(HEAD + 1):
            for field in range(COMPONENT):
                work.components[j, field, lane] = block.components[voxel, j, field]
        if fibres == 0:
            continue
        _load_model(models, voxel, fibres, work.points[RIVAL], lane)
        if not objective.is_revision:
            _load_model(models, voxel, fibres - 1, work.points[SIMPLER], lane)
            for k in range(FEATURES):
                work.features[k, lane] = block.features[voxel, k]


@step
def _load_model(models: Models, voxel: int, fibres: int, point: np.ndarray, lane: int) -> None:
    for field in range(NEG2_LOG_EVIDENCE + 1):
        point[HEAD, field, lane] = models.heads[voxel, fibres, field]
    for fibre in range(fibres):
        for field in range(PARAMETERS):
            point[fibre, field, lane] = models.fibres[voxel, first_slot(fibres) + fibre, field]


@step
def _store(work: Workspace, block: Block, models: Models, voxels: np.ndarray, fibres: int) -> None:
    point = work.points[CURRENT]
    for lane in range(WIDTH):
        voxel = voxels[lane]
        for k in range(FEATURES):
            block.features[voxel, k] = work.features[k, lane]
        for field in range(HEAD_SIZE):
            models.heads[voxel, fibres, field] = point[HEAD, field, lane]
        for fibre in range(fibres):
            for field in range(RECORD):
                models.fibres[voxel, first_slot(fibres) + fibre, field] = point[fibre, field, lane]
