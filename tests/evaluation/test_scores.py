import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pydra_fodl0.evaluation import scores


def in_plane(*voxels):
    """Peaks from each voxel's angles to the x axis, in degrees."""
    peaks = np.zeros((len(voxels), 3, 3))
    for peak, angles in zip(peaks, map(np.radians, voxels), strict=True):
        peak[: len(angles), :2] = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return peaks


def test_scores_of_a_worked_example():
    truth = in_plane([0], [0, 60], [0, 90], [0], [0], [], [])
    found = in_plane([184], [10], [92, 0, 45], [25], [], [], [30])
    result = scores.score(found, truth)
    assert (result.voxels, result.isotropic_voxels) == (5, 2)
    assert result.pd == pytest.approx((0 + 50 + 50 + 0 + 100) / 5)
    assert (result.n_plus, result.n_minus) == pytest.approx((1 / 5, 2 / 5))
    assert result.angular_error == pytest.approx((4 + 10 + 1 + 25) / 4)
    assert (result.success, result.empty) == pytest.approx((20, 50))


def test_no_peak_is_used_twice():
    angles, partners = scores.match_peaks(in_plane([100, 14]), in_plane([0, 30]))
    assert angles[0, :2] == pytest.approx([14, 70])
    assert partners[0].tolist() == [1, 0, -1]


@given(st.integers(0, 2**32 - 1), st.integers(1, 5), st.integers(1, 4))
def test_matching_is_the_best_of_all_pairings(seed, found, true):
    rng = np.random.default_rng(seed)
    peaks, truth = rng.normal(size=(found, 3)), rng.normal(size=(true, 3))
    table = np.degrees(
        np.arctan2(np.linalg.norm(np.cross(peaks[:, None], truth), axis=2), abs(peaks @ truth.T))
    )
    table = table if found <= true else table.T
    orders = itertools.permutations(range(table.shape[1]), len(table))
    best = min(table[range(len(table)), order].sum() for order in orders)
    padded = rng.permutation(np.concatenate([peaks, [[np.nan] * 3, [0] * 3]]))
    assert np.nansum(scores.match_peaks(padded, truth)[0]) == pytest.approx(best)


def test_scores_of_no_voxels_are_nan():
    result = scores.score(in_plane([0]), in_plane([]))
    assert math.isnan(result.pd)
    assert result.empty == 0


def test_different_shapes_are_refused():
    with pytest.raises(ValueError, match="different voxels"):
        scores.score(np.ones((2, 3, 1, 3)), np.ones((3, 2, 1, 3)))


def test_thresholds_follow_the_longest_peak_wherever_it_stands():
    peaks = np.array([[0.1, 0, 0], [0, 2, 0], [0, 0, 0.5], [np.nan] * 3])
    assert scores.peak_lengths(scores.drop_small_peaks(peaks, 0.2)).tolist() == [0, 2, 0.5, 0]
    assert scores.count_peaks(scores.drop_small_peaks(peaks, 0, absolute=1)) == 1
