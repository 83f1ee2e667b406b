"""The paper's two methods on the dictionary's grid: L2L0 and L2L1."""

import numpy as np

from pydra_fodl0.model.coefficients import Coefficients
from pydra_fodl0.model.compute.jit import kernel, step
from pydra_fodl0.model.paper.solver import Solver, correlate, make_solver, reweighted_l1
from pydra_fodl0.model.signal.dictionary import Dictionary

_ROUNDS = 20


def fit_l2l0(signal: np.ndarray, dictionary: Dictionary, k: int) -> Coefficients:
    """Reweighted l1 with a budget of ``k``, on (n, m) S/S0."""
    return _fit(signal, dictionary, budget=k, beta=0, rounds=_ROUNDS)


def fit_l2l1(signal: np.ndarray, dictionary: Dictionary, beta: float) -> Coefficients:
    """min |Phi x - y|² + beta |2 Phi'y|_inf |x|_1 over x >= 0, on (n, m) S/S0."""
    return _fit(signal, dictionary, budget=np.inf, beta=beta, rounds=1)


def solve_rows(
    signals: np.ndarray, solver: Solver, *, budget: float, beta: float, rounds: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Solve each row. Returns the support sizes, their atoms and values end to end, and NMSE."""
    sizes, nmse = np.empty(len(signals), np.int32), np.empty(len(signals), np.float32)
    room = len(signals) * len(solver.support)
    atoms, values = np.empty(room, np.int32), np.empty(room)
    signals = np.ascontiguousarray(signals, dtype=np.float64)
    used = _solve_rows(
        signals, solver, float(budget), float(beta), rounds, sizes, atoms, values, nmse
    )
    return sizes, atoms[:used], values[:used], nmse


def _fit(
    signal: np.ndarray, dictionary: Dictionary, *, budget: float, beta: float, rounds: int
) -> Coefficients:
    n = len(signal)
    solver = make_solver(dictionary.matrix, dictionary.gram)
    sizes, atoms, values, nmse = solve_rows(
        np.hstack([np.ones((n, 1)), signal]), solver, budget=budget, beta=beta, rounds=rounds
    )
    owners = np.repeat(np.arange(n), sizes)
    is_fibre = atoms < len(dictionary.directions)
    return Coefficients(
        counts=np.bincount(owners[is_fibre], minlength=n).astype(np.int32),
        directions=dictionary.directions.astype(np.float32)[atoms[is_fibre]],
        weights=values[is_fibre].astype(np.float32),
        atoms=atoms[is_fibre],
        cones=np.zeros(np.count_nonzero(is_fibre), np.float32),
        csf=np.bincount(owners[~is_fibre], values[~is_fibre], n).astype(np.float32),
        grey=np.zeros(n, np.float32),
        total=np.bincount(owners, values, n).astype(np.float32),
        nmse=nmse,
        harmonics=np.zeros((n, 0), np.float32),
    )


@kernel
def _solve_rows(
    signals: np.ndarray,
    solver: Solver,
    budget: float,
    beta: float,
    rounds: int,
    sizes: np.ndarray,
    atoms: np.ndarray,
    values: np.ndarray,
    nmse: np.ndarray,
) -> int:
    used = 0
    for voxel in range(len(signals)):
        for row in range(len(solver.signal)):
            solver.signal[row] = signals[voxel, row]
        correlate(solver)
        if beta > 0:
            _penalise(solver.correlation, beta)
        size = sizes[voxel] = reweighted_l1(solver, budget, rounds, 0.0)
        for i in range(size):
            atoms[used + i], values[used + i] = solver.support[i], solver.values[i]
        used += size
        nmse[voxel] = _weighted_nmse(solver, size)
    return used


@step
def _penalise(correlation: np.ndarray, beta: float) -> None:
    """For x >= 0 an l1 term is linear, so it only lowers c."""
    largest = 0.0
    for value in correlation:
        largest = max(largest, abs(value))
    for j in range(len(correlation)):
        correlation[j] -= beta * largest


@step
def _weighted_nmse(solver: Solver, size: int) -> float:
    error = energy = 0.0
    for row in range(1, len(solver.signal)):
        residual = solver.signal[row]
        energy += residual * residual
        for i in range(size):
            residual -= solver.matrix[row, solver.support[i]] * solver.values[i]
        error += residual * residual
    return error / max(energy, 1e-12)
