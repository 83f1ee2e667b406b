import math

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.sims.voxel import multi_tensor

from pydra_fodl0.evaluation import phantoms, scores, signals, storage
from pydra_fodl0.evaluation.tissue import curved_bundles, draw_voxels, shuffle_into_volume


def scan(group, table=None, snr=math.inf, **options):
    return phantoms.simulate(shuffle_into_volume([group])[0], table, snr=snr, **options)


@pytest.mark.parametrize(
    "table", [signals.shelled_table({1000: 12, 3000: 20}, n_b0=2), signals.unshelled_table(25)]
)
def test_a_mixture_of_tensors_is_dipys(table):
    group = draw_voxels(8, [1, 3], angles=(30, 90), grey=0.15, csf=0.05)
    phantom = scan(group, table, kernel=signals.tensor(1.5e-3, 0.2e-3))
    values = np.array([[1.5e-3, 0.2e-3, 0.2e-3]] * 2 + [[0.8e-3] * 3, [3e-3] * 3])
    for index in np.ndindex(phantom.csf.shape):
        axes = [*phantom.truth[index][:2] / [[0.6], [0.2]], [1, 0, 0], [1, 0, 0]]
        expected, _ = multi_tensor(
            gradient_table(table[0], bvecs=table[1]), values,
            S0=1000, angles=axes, fractions=[60, 20, 15, 5], snr=None,
        )  # fmt: skip
        assert phantom.data[index] == pytest.approx(expected, rel=1e-5)


def test_the_tabulated_cylinder_is_the_exact_one():
    phantom = scan(draw_voxels(1, [1]), signals.shelled_table({4000: 50}))
    exact = signals.cylinder(np.array([4000.0]), phantom.bvecs[1:] @ phantom.truth[0, 0, 0, 0])
    assert phantom.data[0, 0, 0, 1:] / 1000 == pytest.approx(exact[0], abs=1e-5)


def test_drawn_fibres_cross_at_the_asked_angles():
    axes = draw_voxels(5, [1, 1, 1], angles=(30, 90)).fibres * 3
    cosines = (axes @ axes.swapaxes(1, 2))[:, [0, 0, 1], [1, 2, 2]]
    angles = np.degrees(np.arccos(cosines)).T
    assert angles == pytest.approx(np.tile([30, 45, 60, 75, 90], (3, 1)))


def test_fractions_that_do_not_sum_to_one_are_refused():
    with pytest.raises(ValueError, match="no voxel holds"):
        draw_voxels(1, grey=0.5)


def test_shuffling_keeps_each_voxel_with_its_label():
    tissue, labels = shuffle_into_volume([draw_voxels(30, [1]), draw_voxels(20, csf=1.0)])
    assert np.array_equal(tissue.fibres.any(axis=(3, 4)), labels == 0)
    assert np.array_equal(tissue.csf == 1, labels == 1)
    assert np.bincount(labels[labels >= 0]).tolist() == [30, 20]


def test_the_seed_alone_decides_the_phantom():
    first, again, other = (phantoms.bundle_phantom(seed=seed).data for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_noise_and_bias_are_as_asked():
    group = draw_voxels(4096, grey=1.0)
    assert scan(group, snr=20).data[..., 0].std() == pytest.approx(50, rel=0.05)
    biased = scan(group, bias=3).data[..., 0]
    assert biased.max() / biased.min() == pytest.approx(3)


def test_scaling_the_diffusivities_scales_b():
    group = draw_voxels(8, [1, 1], grey=0.2)
    slow = scan(group, signals.shelled_table({4000: 9}), kernel=signals.tensor(), diffusivity=0.25)
    usual = scan(group, signals.shelled_table({1000: 9}), kernel=signals.tensor())
    assert slow.data == pytest.approx(usual.data, rel=1e-5)


def test_variation_spreads_the_radial_diffusivity():
    table = signals.shelled_table({1000: 300})
    phantom = scan(draw_voxels(1000, [1]), table, kernel=signals.tensor(), variation=0.2)
    radial = -np.log(phantom.data[..., 1:].max(axis=-1) / 1000) / 1000
    assert np.log(radial).std() == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("tangled", [False, True])
def test_bundles_run_along_their_outlines(tangled):
    """A step along a fibre stays in its bundle, and a step along its mirror image less often."""
    fibres = curved_bundles((40, 40, 40), (1, 1, 1), tangled=tangled).fibres
    counts = scores.count_peaks(fibres)
    starts = np.argwhere(counts == 1)
    starts = starts[np.all((starts >= 5) & (starts < 35), axis=1)]

    def strays(signs):
        ends = np.rint(starts + 4 * fibres[*starts.T, 0] * signs).astype(int)
        return np.mean(counts[*ends.T] == 0)

    assert strays(1) < 0.05
    assert min(strays(signs) for signs in 1 - 2 * np.eye(3)) > strays(1)


def test_the_demo_and_the_benchmark_hold_every_kind_of_voxel():
    demo, benchmark = phantoms.demo_phantom(), phantoms.benchmark_phantom((16, 16, 16))
    for phantom in demo, benchmark:
        total = scores.peak_lengths(phantom.truth).sum(axis=-1) + phantom.grey + phantom.csf
        assert total == pytest.approx(phantom.mask.astype(float))
        assert np.unique(phantom.counts).tolist() == [0, 1, 2, 3]
        assert phantom.csf.any()
    assert benchmark.mask.all()
    assert not demo.mask[0].any()
    assert demo.data[demo.csf == 1, 0].mean() == pytest.approx(2000, rel=0.01)


@pytest.mark.parametrize("orientation", [*storage.ORIENTATIONS, "rotated"])
def test_mrtrix_finds_the_true_directions_in_a_saved_phantom(orientation, mrtrix, tmp_path):
    phantom = phantoms.bundle_phantom((10, 9, 4), snr=math.inf, spacing=(2, 2, 3))
    if orientation == "rotated":
        phantom = storage.rotate(phantom)
    else:
        phantom = storage.reorient(phantom, orientation)
    dwi = storage.save_phantom(phantom, tmp_path / "dwi.nii.gz")
    tables = "-fslgrad", tmp_path / "dwi.bvec", tmp_path / "dwi.bval"
    mrtrix("dwi2tensor", dwi, *tables, tmp_path / "tensor.nii")
    mrtrix("tensor2metric", tmp_path / "tensor.nii", "-vector", tmp_path / "vector.nii")
    image = nib.load(tmp_path / "vector.nii")
    assert image.affine == pytest.approx(phantom.affine, abs=1e-4)
    single = phantom.counts == 1
    assert scores.score(image.get_fdata()[single, None], phantom.truth[single]).angular_error < 1
