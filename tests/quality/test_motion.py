"""Movement in millimetres, against the movement that was planted."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from study import planting


def test_a_restless_head_is_measured_and_serious(head, checked, rng):
    moves = rng.normal(0, 1.5, (21, 6)) * head.weighted[:, None]
    _, found, notes = checked(planting.moved(head, moves))
    points = np.argwhere(head.brain)[::100] * head.spacing
    points -= points.mean(axis=0)
    places = np.array(
        [Rotation.from_rotvec(m[3:], degrees=True).apply(points) + m[:3] for m in moves[1:]]
    )
    true = np.sqrt(np.sum((places - np.median(places, axis=0)) ** 2, axis=2).mean(axis=1))
    assert notes["motion"]["mm"][0] is None
    assert np.sqrt(np.mean((notes["motion"]["mm"][1:] - true) ** 2)) < 0.6 < true.mean() / 4
    assert (
        found["head-motion"]["severity"] == "serious" and "eddy" in found["head-motion"]["message"]
    )


def test_a_shift_is_placed_in_time(head, checked):
    _, found, notes = checked(
        planting.moved(head, np.outer(np.arange(21) > 13, [0, 6, 0, 0, 0, 0]))
    )
    distances = np.array(notes["motion"]["mm"][1:])
    assert distances[13:] == pytest.approx(6, abs=1.5) and distances[:13].max() < 1
    assert "head-motion" in found and notes["residuals"]["places"]["head-motion"][0][0] > 13


def test_runs_with_opposite_distortions_are_named(head, checked, rng):
    assert "head-motion" in checked(planting.opposite_distortions(head, 2, rng))[1]
