"""Faults that come of joining runs: tables in different frames, and images that are there twice."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from pydra_fodl0.model.signal.scheme import Scheme, banded
from pydra_fodl0.quality.sample import Design, Series, make_design
from pydra_fodl0.quality.table import order, rotations
from pydra_fodl0.quality.table.coverage import noise_gain

_LEAST_ANGLE = 12.0  # degrees
_LEAST_GAIN = 0.05  # of the runs' likeness: a turn by 15 degrees costs about 0.07
_LEAST_LIKENESS = 0.3
_MOST_NOISE = 4.5  # the `noise_gain` of a run that is compared
_LEAST_AGREEMENT = 0.7  # of the table with the signal, once the run is turned
_MOST_RUNS = 8
_COPY = 0.1  # of the usual residual: two images that differ by less share their noise
_GOLDEN = (1 + 5**0.5) / 2
_AXES = np.array([np.roll([0, sign, _GOLDEN], k) for sign in (1, -1) for k in range(3)])
_AXES = _AXES / np.hypot(1, _GOLDEN)  # an icosahedron's: their mean is exact up to degree 5


@dataclass(frozen=True, eq=False)
class TurnedRun:
    """Volumes `first` to `last` agree with the others once their vectors are turned."""

    first: int
    last: int
    turn: np.ndarray
    """(3, 3) in the world."""
    unexplained: float = np.inf
    """What the table then leaves, as `order.unexplained` has it."""


def find_turned_run(values: np.ndarray, series: Series, good: np.ndarray) -> TurnedRun | None:
    """A run of the (N,) bool `good` volumes that follows (n, N) values only once it is turned."""
    kept, volumes, scheme = good[series.weighted], np.flatnonzero(good), series.scheme
    directions, values = scheme.directions[kept], values[:, good]
    run = _likeliest(
        values, directions, banded(scheme).shell_of[kept], volumes, 1 + len(volumes) // 16
    )
    if not run:
        return None
    inside, patterns = (run.first <= volumes) & (volumes <= run.last), order.find_patterns(values)
    given, turned = (
        make_design(Scheme(scheme.bvals[kept], vectors), np.ones(len(volumes), bool))
        for vectors in (directions, np.where(inside[:, None], directions @ run.turn.T, directions))
    )
    left = order.unexplained(patterns, turned)
    helps = left < 0.9 * order.unexplained(patterns, given)
    agrees = (order.agreement(patterns, turned) or 0) > _LEAST_AGREEMENT
    return replace(run, unexplained=left) if helps and agrees else None


def _likeliest(
    values: np.ndarray,
    directions: np.ndarray,
    shell_of: np.ndarray,
    volumes: np.ndarray,
    stride: int = 1,
) -> TurnedRun | None:
    """The run whose anisotropy is most clearly that of the other volumes, but turned.

    `values` are (n, m), for the weighted `volumes` of a series. A run may end the series from every
    `stride`th volume on, or lie between two gaps in `volumes`, as it does between unweighted ones.
    """
    shells = (shell_of[:, None] == np.unique(shell_of)).astype(float)
    centred = values - values @ shells / shells.sum(axis=0) @ shells.T
    products, count = centred.T @ centred, len(volumes)
    terms, at_axes = (rotations.monomials(vectors, 2) for vectors in (directions, _AXES))
    gaps = (1 + np.flatnonzero(np.diff(volumes) > 1)).tolist()
    spans = [(start, count) for start in sorted({*range(6, count - 5, stride), *gaps})]
    spans += itertools.combinations(gaps, 2) if len(gaps) < _MOST_RUNS else []
    options = []
    for start, stop in spans:
        inside = (start <= np.arange(count)) & (np.arange(count) < stop)
        if max(noise_gain(directions[part]) for part in (inside, ~inside)) > _MOST_NOISE:
            continue
        fits = np.zeros((2, 6, count))  # each part's anisotropy along the six axes
        for fit, part in zip(fits, (~inside, inside), strict=True):
            fit[:, part] = (at_axes - at_axes.mean(axis=0)) @ np.linalg.pinv(terms[part])
        norms = np.sum(fits @ products * fits, axis=(1, 2)).prod()
        likeness = fits[0] @ products @ fits[1].T / np.sqrt(max(norms, 1e-30))
        most = np.linalg.norm(likeness, "nuc") - np.trace(likeness)  # that any turn could add
        options.append((most * (1.1 if start in gaps else 1), start, stop, likeness))
    found = []
    for most, start, stop, likeness in sorted(options, key=lambda option: -option[0])[:4]:
        if most > _LEAST_GAIN * _LEAST_LIKENESS:
            scored = (np.linalg.solve(at_axes, likeness) @ at_axes).ravel()
            turn = rotations.best_turn(scored, 2)
            best = float(rotations.turned_monomials(turn[None], 2)[0] @ scored)
            gain = best - np.trace(likeness)
            is_clear = best > _LEAST_LIKENESS and gain > _LEAST_GAIN * best
            if is_clear and rotations.angle_of(turn) > _LEAST_ANGLE:
                run = TurnedRun(int(volumes[start]), int(volumes[stop - 1]), turn)
                found.append((gain * (1.1 if start in gaps else 1), run))
    if found and stride > 1:
        return _likeliest(values, directions, shell_of, volumes)
    return max(found, key=lambda pair: pair[0])[1] if found else None


def find_copies(values: np.ndarray, design: Design, noise: float) -> np.ndarray:
    """(m,) bool: the volumes of (n, m) `values` that repeat an earlier one, noise and all."""
    if values.shape[1] < 2 or len(values) < 100:
        return np.zeros(values.shape[1], bool)
    products = values.T.astype(float) @ values / len(values)
    maker, squares = design.residual_maker(3.0), products.diagonal()
    usual = design.shell_medians(
        np.sum(maker @ products * maker, 1) / np.sum(maker**2, 1).clip(1e-9)
    )
    unexplained = squares - products**2 / squares[:, None].clip(1e-30)  # whatever the gain
    is_near = (unexplained < _COPY**2 * usual) & (usual > noise**2 / 4)
    return np.triu(is_near & (design.shell_of[:, None] == design.shell_of), 1).any(axis=0)
