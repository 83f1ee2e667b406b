"""The solver against SPAMS, SciPy and its optimality conditions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from pydra_fodl0.evaluation import signals
from pydra_fodl0.model.paper.solver import make_solver
from pydra_fodl0.model.paper.sparse import fit_l2l0, fit_l2l1, solve_rows
from pydra_fodl0.model.signal.dictionary import build_dictionary, gram_matrix
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.scheme import Scheme

RESPONSE = Response(2000, 1.7e-3, 0.3e-3, 1.0)


@pytest.fixture(scope="module")
def spams():
    return pytest.importorskip("spams", reason="SPAMS is not installed")


def make_dictionary(directions=30):
    bvals, bvecs = signals.shelled_table({2000: directions})
    return build_dictionary(Scheme(bvals[1:], bvecs[1:]), RESPONSE, 3e-3, 200)


def crossings(dictionary, count, seed, sigma=0.04):
    """Rows with their b=0 entry: two random atoms and noise."""
    rng = np.random.default_rng(seed)
    rows = dictionary.matrix.T[rng.integers(200, size=(count, 2))].mean(axis=1)
    rows[:, 1:] += rng.normal(0, sigma, rows[:, 1:].shape)
    return rows


def solve(matrix, rows, *, budget=np.inf, beta=0.0, rounds=1):
    solver = make_solver(matrix, gram_matrix(matrix))
    sizes, atoms, values, _ = solve_rows(rows, solver, budget=budget, beta=beta, rounds=rounds)
    x = np.zeros((len(rows), matrix.shape[1]))
    x[np.repeat(np.arange(len(rows)), sizes), atoms] = values
    return x


def weighted_lasso(spams, matrix, row, weights, budget):
    arrays = (np.asfortranarray(a) for a in (row[:, None], matrix, weights[:, None]))
    x = spams.lassoWeighted(*arrays, lambda1=budget, mode=0, pos=True, numThreads=1)
    return x.toarray()[:, 0]


def assert_optimal(matrix, row, x, weights, budget, tolerance=1e-6):
    """The Karush-Kuhn-Tucker conditions, which suffice because the problem is convex."""
    descent = matrix.T @ (row - matrix @ x)
    multiplier = max(np.max(descent / weights), 0)
    assert np.all(x >= 0)
    assert weights @ x <= budget * (1 + 1e-6)
    assert x @ (multiplier * weights - descent) <= tolerance
    assert multiplier * (budget - weights @ x) <= tolerance


@pytest.mark.parametrize("k", [3, 5])
def test_the_whole_reweighting_matches_the_papers_algorithm_on_spams(spams, k):
    dictionary = make_dictionary()
    rows = crossings(dictionary, 40, seed=k)
    ours = solve(dictionary.matrix, rows, budget=k, rounds=20)
    for row, found in zip(rows, ours, strict=True):
        x, weights = np.zeros(201), np.ones(201)
        for _ in range(20):
            previous, x = x, weighted_lasso(spams, dictionary.matrix, row, weights, k)
            weights = 1 / (x + 1e-3)
            if np.abs(x - previous).sum() < 1e-3 * previous.sum():
                break
        np.testing.assert_allclose(found, x, atol=1e-6)


def test_l2l1_matches_spams(spams):
    dictionary = make_dictionary()
    rows = crossings(dictionary, 20, seed=1)
    for row, found in zip(rows, solve(dictionary.matrix, rows, beta=0.1), strict=True):
        beta = 0.1 * np.abs(2 * dictionary.matrix.T @ row).max()
        arrays = (np.asfortranarray(a) for a in (row[:, None], dictionary.matrix))
        x = spams.lasso(*arrays, lambda1=beta / 2, mode=2, pos=True, numThreads=1)
        np.testing.assert_allclose(found, x.toarray()[:, 0], atol=1e-7)


def test_with_no_budget_it_is_non_negative_least_squares():
    dictionary = make_dictionary(60)
    rows = crossings(dictionary, 20, seed=2)
    expected = [nnls(dictionary.matrix, row)[0] for row in rows]
    np.testing.assert_allclose(solve(dictionary.matrix, rows), expected, atol=1e-7)


@pytest.mark.parametrize("directions", [6, 15, 30])
@pytest.mark.parametrize("sigma", [0, 0.04])
def test_a_reweighted_round_is_optimal_for_its_weights(directions, sigma):
    dictionary = make_dictionary(directions)
    rows = crossings(dictionary, 50, seed=3, sigma=sigma)
    first, second = (solve(dictionary.matrix, rows, budget=2, rounds=n) for n in (1, 2))
    for row, start, x in zip(rows, first, second, strict=True):
        assert_optimal(dictionary.matrix, row, start, np.ones(201), 2)
        assert_optimal(dictionary.matrix, row, x, 1 / (start + 1e-3), 2)


@given(
    seed=st.integers(0, 10**6),
    rows=st.integers(1, 12),
    fault=st.sampled_from(["repeated", "scaled", "zero", "low rank", "sums", "nearly equal"]),
    budget=st.sampled_from([0.01, 0.5, 3.0]),
)
def test_degenerate_dictionaries_are_solved(seed, rows, fault, budget):
    rng = np.random.default_rng(seed)
    half = rng.uniform(-0.3, 1, (rows, 10))
    other = {
        "repeated": half,
        "scaled": half * rng.uniform(0.2, 5, 10),
        "zero": 0 * half,
        "low rank": np.outer(half[:, 0], rng.uniform(size=10)),
        "sums": half + np.roll(half, 1, axis=1),
        "nearly equal": half + 1e-9 * rng.normal(size=half.shape),
    }[fault]
    matrix = np.hstack([half, other])
    targets = np.vstack([rng.normal(size=(3, rows)), half.mean(axis=1), np.zeros(rows)])
    for row, x in zip(targets, solve(matrix, targets, budget=budget), strict=True):
        assert_optimal(matrix, row, x, np.ones(20), budget, tolerance=1e-5)


def test_an_exact_mixture_is_recovered_with_its_csf():
    dictionary = make_dictionary()
    signal = dictionary.matrix[1:, [10, 150, 200]] @ [0.5, 0.3, 0.2]
    found = fit_l2l0(signal[None], dictionary, k=3)
    weights = dict(
        zip(found.atoms[found.weights > 1e-5], found.weights[found.weights > 1e-5], strict=True)
    )
    assert weights == pytest.approx({10: 0.5, 150: 0.3}, abs=1e-4)
    assert (found.csf[0], found.total[0], found.nmse[0]) == pytest.approx((0.2, 1, 0), abs=1e-4)


def test_a_beta_of_one_empties_the_voxel():
    dictionary = make_dictionary()
    found = fit_l2l1(crossings(dictionary, 5, seed=4)[:, 1:], dictionary, beta=1.0)
    assert not found.counts.any()
    np.testing.assert_allclose(found.nmse, 1)
