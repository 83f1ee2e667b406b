"""A table's rotation, its runs, its b-values and its coverage."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pydra_fodl0.evaluation import signals
from pydra_fodl0.quality.table import rotations
from pydra_fodl0.quality.table.coverage import judge_directions
from study import planting
from study.planting import Series


@pytest.mark.parametrize("angle", [15, 20, 70])
def test_the_rotation_that_is_given_mends_the_table(head, checked, angle):
    fault = Rotation.from_rotvec(angle * np.array([2, -1, 2]) / 3, degrees=True)
    _, found, notes = checked(replace(head, bvecs=fault.apply(head.bvecs)))
    [run] = notes["table_rotation"]
    mend = Rotation.from_rotvec(run["angle"] * np.array(run["axis"]), degrees=True)
    assert np.degrees((mend * fault).magnitude()) < 3
    assert list(found) == ["table-rotated"]
    assert angle == 15 or found["table-rotated"]["severity"] == "serious"


def test_joined_runs_are_tested_apart(head, checked, rng):
    noise = rng.normal(0, 5, head.values.shape).astype("f4")
    joined = head.take(np.tile(np.arange(21), 2))
    joined.values[..., 21:] = np.abs(head.values + noise)
    assert not checked(joined)[1]
    joined.bvecs[21:] *= [1, -1, 1]
    _, found, notes = checked(joined)
    assert list(found) == ["runs-disagree"]
    assert "volumes 22 to 41" in (message := found["runs-disagree"]["message"])
    assert "Those fit the anatomy if you negate y" in message
    assert [round(run["angle"], -1) for run in notes["table_rotation"]] == [0, 180]


def test_a_scan_that_is_joined_to_itself_counts_once(head, checked, rng):
    voxels, found, _ = checked(planting.repeated(head, 0, rng))
    assert list(found) == ["repeated-volume"]
    np.testing.assert_array_equal(voxels.signal, checked(head)[0].signal)


def test_exchanged_shells_are_serious(data, checked):
    scan = Series.load(data / "multishell_oblique/dwi.bval")
    bvals = np.select([scan.bvals == 700, scan.bvals == 1200], [1200, 700], scan.bvals)
    assert checked(replace(scan, bvals=bvals))[1]["signal-rises-with-b"]["severity"] == "serious"


def test_a_large_fall_in_gain_is_not_blamed_on_the_table(data, checked):
    scan = Series.load(data / "multishell_ventricle/dwi.bval")
    assert list(checked(scan.times(0.3, np.s_[18:]))[1]) == ["gain-step"]


def test_directions_count_once_and_must_cover_the_sphere(rng):
    def codes(directions):
        return [found.code for found in judge_directions(directions, "dwi.bvec")]

    six, sixty = (signals.shelled_table({1000: count})[1][1:] for count in (6, 60))
    repeats = [Rotation.from_rotvec(rng.normal(0, 0.02, 3)).apply(six) for _ in range(4)]
    assert codes(np.vstack(repeats)) == ["six-directions"]
    assert codes(sixty) == codes(sixty[rng.permutation(60)[:30]]) == []
    assert codes(sixty[np.abs(sixty[:, 0]) > 0.5]) == ["uneven-directions"]
    assert codes(sixty[np.abs(sixty[:, 0]) < 0.5]) == ["uneven-directions"]


@pytest.mark.parametrize("degree", [2, 4])
def test_any_rotation_is_found_from_its_products(rng, degree):
    axes = Rotation.random(3000, random_state=rng).apply([0, 0, 1])
    terms = rotations.monomials(axes, degree)
    for true in Rotation.random(5, random_state=rng):
        peaked = np.linalg.pinv(terms) @ (axes @ true.apply(axes[:300]).T) ** degree
        found = rotations.best_turn((peaked @ terms[:300]).ravel(), degree)
        assert np.degrees((Rotation.from_matrix(found) * true.inv()).magnitude()) < 1
        assert rotations.angle_of(found) == pytest.approx(np.degrees(true.magnitude()), abs=1)
