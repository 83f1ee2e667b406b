"""The scores of lobes and rescans, and the planted lesions, against cases worked by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from study.brain import anatomy
from study.brain.trials import score_cones, score_lobes
from study.records import Scan
from study.tracking.brains import WHITE
from study.trials import injuries
from study.trials.rescans import score_fits

X, Y, Z = np.eye(3)
NONE = np.zeros(3)


def turned(degrees):
    return np.cos(np.radians(degrees)) * X + np.sin(np.radians(degrees)) * Y


@pytest.fixture
def made():
    """Two voxels, each with a large lobe and a small one 50 degrees from it."""
    peaks = np.array([[0.75 * X, 0.25 * turned(50)]] * 2)
    odf = np.zeros((2, anatomy.BINS))
    odf[:, anatomy.nearest_axis(anatomy.unit(peaks[0]))] = 0.75, 0.25
    return SimpleNamespace(white=np.ones(2), peaks=peaks, odf=sparse.csr_array(odf))


def test_lobes_are_found_missed_or_false(made):
    found = np.array([[turned(4), -turned(55)], [turned(-4), Z]])
    wanted = {"small": 50, "narrow": 50, "false": 50, "angle": 4}
    assert score_lobes(found, made) == pytest.approx(wanted)


def test_cones_are_judged_in_thirds_by_width(made):
    peaks = np.array([[turned(2), turned(60)], [turned(-8), NONE]])
    rows = list(score_cones(peaks, np.array([[3, 20], [5, 0]]), made))
    assert [(row["cone"], row["coverage"]) for row in rows] == [(3, 100), (5, 0), (20, 100)]


def test_rescans_against_their_reference():
    def fixels(*voxels):
        return np.array([[*lobes, *[NONE] * (5 - len(lobes))] for lobes in voxels])

    wanted = fixels([X, 0.5 * Y], [2 * X, Y, 0.1 * Z])
    found = fixels([turned(6), 0.5 * Y], [2 * turned(-6), Z + X])
    fod = np.random.default_rng(0).normal(size=(2, 45))
    scores = score_fits([(fod, found), (2 * fod, 2 * found)], fod, wanted)
    right = {"correlation": 1, "angle": 6, "further": 50, "false": 25, "fixel_r": 1, "total_r": 1}
    assert scores == pytest.approx(right)


def test_planted_lesions_change_only_their_own_voxels():
    grey = np.indices((40, 40, 30))[2] % 25 < 5
    data = np.where(grey[..., None], [130.0, 50, 70], [100.0, 20, 80])
    regions = {WHITE: ~grey}, {"grey": grey}, np.ones_like(grey)
    scan = Scan(data, np.array([0, 1000, 1000]), np.eye(3), np.diag([3.0, 3, 3, 1]), *regions)
    mixed, spots = injuries.plant_spots(scan)
    assert spots.sum() > 200 and np.array_equal(np.any(mixed != data, axis=-1), spots)
    np.testing.assert_allclose(mixed[spots], np.tile([115, 40, 70], (spots.sum(), 1)))
    for ill, beside in injuries.plant_large(scan).values():
        lesion = np.any(ill != data, axis=-1)
        assert lesion.sum() * 0.027 == pytest.approx(137, rel=0.05)
        assert beside.sum() > 500 and not np.any(lesion & beside)
