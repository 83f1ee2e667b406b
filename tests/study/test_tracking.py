"""The phantoms and scores of tractograms, against closed forms and drawn streamlines."""

import json

import numpy as np
import pytest
from nibabel.affines import apply_affine
from nibabel.streamlines import ArraySequence

from pydra_fodl0.evaluation.scores import count_peaks
from study.tracking import brains, streamlines
from study.tracking.bundles import Microstructure, build_bundles, scan_bundles, score_voxels
from study.tracking.fods import peer_fod
from study.tracking.geometry import AFFINE
from study.trials.density import density_along


@pytest.fixture(scope="module")
def cross(tmp_path_factory):
    """Two straight bundles at a right angle, and a ball of fluid clear of both."""
    lines = {"x": ([50, 0, 0, 0, 0, 0, -50, 0, 0], 4), "y": ([0, 50, 0, 0, 0, 0, 0, -50, 0], 3)}
    geometry = {
        "fiber_geometries": {
            name: {"control_points": points, "tangents": "symmetric", "radius": radius}
            for name, (points, radius) in lines.items()
        },
        "isotropic_regions": {"ball": {"center": [0, 0, 25], "radius": 10}},
    }
    path = tmp_path_factory.mktemp("geometry") / "cross.json"
    path.write_text(json.dumps(geometry))
    return build_bundles(path, turn=3)


def test_volumes_and_directions_are_the_geometrys(cross):
    shared = cross.shares.sum() * 8 - np.pi * 100 * (16 + 9)
    assert -260 < shared < -170  # the two cylinders have 209 mm³ in common
    assert cross.csf.sum() * 8 == pytest.approx(4 / 3 * np.pi * 10**3, rel=0.01)
    total = cross.white + cross.grey + cross.csf
    assert total.max() == pytest.approx(1)
    assert total.sum() * 8 == pytest.approx(4 / 3 * np.pi * 50**3, rel=0.002)
    axis = (cross.ends[0, 0] - cross.ends[0, 1]) / 100
    assert np.abs(cross.fibres[cross.shares[0] > 0.99][:, 0] @ axis) == pytest.approx(1, abs=1e-4)
    assert np.array_equal(count_peaks(cross.fibres), (cross.shares > 0).sum(axis=0))


def test_the_kernel_is_the_mean_over_a_watson_density():
    tissue, rng = Microstructure(0.6, 2e-3, 1.7e-3, 12.0), np.random.default_rng(0)
    axes = rng.normal(size=(400_000, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    weights = np.exp(12 * axes[:, 2] ** 2)
    for cosine in (0, 0.6, 1):
        squares = (axes @ [np.sqrt(1 - cosine**2), 0, cosine]) ** 2
        each = 0.6 * np.exp(-6 * squares) + 0.4 * np.exp(-3 * (0.68 + 1.02 * squares))
        found = tissue.signal(np.array([3000.0]), np.array([cosine])).item()
        assert found == pytest.approx(np.average(each, weights=weights), rel=0.02)
    angles = np.degrees(np.arccos(np.abs(axes[:, 2])))
    assert tissue.spread == pytest.approx(np.average(angles**2, weights=weights) ** 0.5, rel=0.02)


def test_brightness_noise_and_a_planted_loss(cross):
    scan = scan_bundles(cross, {3000: 6})
    white, grey, csf = (scan.data[scan.tissues[name], 0] for name in ("fibre", "grey", "csf"))
    assert [white.mean(), grey.mean(), csf.mean()] == pytest.approx([1000, 1350, 3000], rel=0.01)
    assert white.std() == pytest.approx(50, rel=0.1)
    well, ill = (
        scan_bundles(cross, {3000: 6}, snr=1e6, **options).data[cross.shares[0] > 0.99]
        for options in ({}, {"gain": 3, "losses": {0: 0.3}})
    )
    assert ill[:, 1:].sum() / well[:, 1:].sum() == pytest.approx(3 * 0.7, rel=0.01)


def test_only_a_streamline_between_one_bundles_ends_is_valid(cross):
    (a, b), (c, _) = cross.ends
    lines = [np.linspace(*ends, 200) for ends in ((b, a), (a, c), (a, 0.8 * b), (a, 0.9 * b))]
    tracks = ArraySequence(lines)
    assert streamlines.joined_bundles(tracks, cross).tolist() == [0, -1, -1, 0]
    scores = streamlines.score_bundles(tracks, cross, seeds=10)
    assert (scores["valid"], scores["valid_seeds"]) == (50, 20)
    assert 2 < scores["overlap"] < 6  # one line, through a bundle 17 voxels in section, of two
    assert streamlines.score_bundles(ArraySequence(), cross)["valid"] == 0


def test_thin_fibres_need_a_peak_along_them(cross):
    assert score_voxels(cross.fibres, cross) == {"thin": 100, "empty": 100}
    across = np.cross(*(cross.ends[:, 0] - cross.ends[:, 1]))
    wrong = np.broadcast_to(across, (*cross.white.shape, 1, 3))
    assert score_voxels(wrong, cross) == {"thin": 0, "empty": 0}


def test_tracking_is_seeded_and_follows_the_bundles(cross, mrtrix):
    field = streamlines.bundle_field(cross)
    fod = peer_fod(scan_bundles(cross, {2000: 45}, snr=100), "csd", field.mask)
    first, second = (streamlines.track(fod, field, "SD_STREAM", seeds=200) for _ in range(2))
    assert np.array_equal(first.get_data(), second.get_data())
    assert streamlines.score_bundles(first, cross, 200)["valid"] > 70


def test_where_streamlines_end_in_a_brain():
    x = np.indices((55, 55, 55))[0]
    field = streamlines.Field(AFFINE, seeds=(x >= 10) & (x < 30), mask=x >= 0)
    spans = (5, 35), (5, 20), (35, 45)
    lines = [apply_affine(AFFINE, np.linspace([a, 9, 9], [b, 9, 9], 50)) for a, b in spans]
    scores = streamlines.score_brain(ArraySequence(lines), field, x == 40, seeds=4)
    third = 100 / 3
    assert list(scores.values()) == pytest.approx([75, third, third, 110 / 3])


def test_halves_agree_only_in_count_and_direction():
    x, y, none = [1.0, 0, 0], [0, 1.0, 0], [0, 0, 0]
    first = np.array([[x, y], [x, y], [x, none], [none, none]])
    second = np.array([[y, x], [x, none], [y, none], [none, none]])
    assert brains.agreement(first, second) == pytest.approx(
        {"same": 25, "angle": 30, "crossings": 37.5}
    )


def test_a_fixel_takes_the_nearest_density_within_45_degrees():
    fixels = np.array([[[0, 2.0, 0], [-0.5, 0, 0]], [[0, 2, 0], [0, 0, 0]]])
    assert density_along(fixels, np.array([[1.0, 0, 0]] * 2)).tolist() == [0.5, 0]
