"""Padding and outlying regions are left out where they are bad, and nowhere else."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from pydra_fodl0 import Settings
from pydra_fodl0.io.read.arrays import prepare_scan
from pydra_fodl0.io.store.voxels import load_voxels
from pydra_fodl0.model.signal.tensor import decompose, fractional_anisotropy
from pydra_fodl0.model.signal.voxels import gather
from pydra_fodl0.quality.missing import predict
from pydra_fodl0.stages.scan import make_mask, read_scan, select_voxels
from study import planting


@pytest.fixture(scope="module")
def sound(head, checked):
    voxels, found, _ = checked(head)
    assert not found and voxels.missing is None
    return voxels


@pytest.mark.parametrize("padding", [0, np.nan])
def test_a_wedge_of_padding_is_missing_and_spoils_no_tensor(head, sound, checked, padding):
    values, (_, y, z) = head.values.copy(), np.indices(head.brain.shape)
    wedge = z + 0.1 * y < 16
    values[..., 16:][wedge] = padding
    voxels, found, notes = checked(replace(head, values=values))
    assert {code: one["severity"] for code, one in found.items()} == {
        "missing-measurements": "warning"
    }
    inside, lost = gather(wedge, voxels.mask), voxels.is_missing(slice(None))
    assert lost[inside, 15:].all() and not lost[:, :15].any() and lost[~inside].mean() < 1e-4
    np.testing.assert_array_equal(voxels.signal[~lost], sound.signal[~lost])
    assert np.median(voxels.lost[inside]) == 0.25 and notes["missing"]["voxels"] >= inside.sum()
    white = inside & (fractional_anisotropy(sound.tensors) > 0.4)
    by_hand = checked(head.take(np.arange(16)))[0]
    true, *others = (decompose(one.tensors[white])[1] for one in (sound, voxels, by_hand))
    ours, theirs = (np.abs(np.sum(true * one, axis=1)).mean() for one in others)
    assert ours > theirs - 0.005


@pytest.mark.parametrize("size", [-0.6, 1.5])
def test_an_outlying_region_is_outlined(head, sound, checked, rng, size):
    spoilt = planting.scaled_region(head, size, rng)
    voxels, found, _ = checked(spoilt)
    planted = gather(spoilt.values != head.values, voxels.mask)[:, 1:]
    lost = voxels.is_missing(slice(None))
    assert list(found) == ["outlier-region"]
    assert lost[planted].mean() > 0.85 and planted[lost].mean() > 0.95
    assert np.median(np.abs(voxels.signal - sound.signal)[lost]) < 0.05


def test_s0_comes_from_the_unweighted_volumes_that_are_there(head, sound, checked):
    twice = head.take(np.r_[0:21, 0]).times(0, [21], np.s_[:, :, :14])
    voxels, found, _ = checked(twice)
    assert list(found) == ["dropped-slice"] and voxels.missing is None
    np.testing.assert_array_equal(voxels.s0, sound.s0)


def test_blank_last_volumes_are_no_change_of_gain(head, checked):
    voxels, found, _ = checked(head.times(0, np.s_[17:]).times(0, [16], np.s_[:, :, 1::2]))
    assert set(found) == {"dark-volume", "dropped-slice"} and len(voxels.scheme) == 16


def test_weak_signals_that_were_rounded_to_zero_are_not_missing(head, checked):
    clipped = replace(head, values=head.values * (head.values > 15))
    assert (clipped.values[head.brain] == 0).mean() > 0.04 and checked(clipped)[0].missing is None


def test_without_repair_padding_is_serious_and_nan_is_not_fitted(head):
    values = head.times(0, [3], np.s_[:, :30]).values
    values[36, 36, 20, 5] = np.nan
    options = {"affine": head.affine, "frame": "world", "mask": head.brain}
    voxels, notes = prepare_scan(
        values, head.bvals, head.bvecs, **options, settings=Settings(mend=False)
    )
    kinds = {found["code"]: found["severity"] for found in notes["findings"]}
    assert kinds == {"unusable-voxels": "info", "missing-measurements": "serious"}
    assert voxels.missing is None and len(voxels) == head.brain.sum() - 1


def test_a_voxels_folder_keeps_what_is_missing(head, checked, tmp_path):
    spoilt = head.times(0, [3, 9], np.s_[:, :30])
    nib.save(nib.Nifti1Image(spoilt.values, head.affine), tmp_path / "dwi.nii")
    nib.save(nib.Nifti1Image(head.brain.astype("u1"), head.affine), tmp_path / "brain.nii")
    np.savetxt(tmp_path / "dwi.b", np.column_stack([head.bvecs, head.bvals]))
    scan = read_scan(tmp_path / "dwi.nii", tmp_path)
    mask = make_mask(scan, tmp_path, mask=tmp_path / "brain.nii")
    stored, expected = load_voxels(select_voxels(scan, mask, tmp_path)), checked(spoilt)[0]
    assert stored.lost.max() == np.float32(0.1)
    np.testing.assert_array_equal(stored.missing, expected.missing)


def test_a_prediction_is_the_mean_of_a_normal_distribution_given_the_rest(rng):
    root = rng.uniform(0, 1, (7, 7))
    covariance = root @ root.T + np.eye(7)
    values, lost = rng.uniform(1, 2, (40, 7)), rng.random((40, 7)) < 0.3
    filled = values.copy()
    predict(filled, lost, np.linalg.inv(covariance))
    for row, gone, found in zip(values, lost, filled, strict=True):
        given = np.linalg.solve(covariance[np.ix_(~gone, ~gone)], row[~gone])
        row[gone] = np.maximum(covariance[np.ix_(gone, ~gone)] @ given, row[~gone].min() / 2)
        np.testing.assert_allclose(found, row, rtol=1e-4)
