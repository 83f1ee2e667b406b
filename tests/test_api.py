"""The array function: its results, its invariances and its refusals."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import pydra_fodl0
from pydra_fodl0 import InputError, Settings
from pydra_fodl0.evaluation import phantoms, scores, signals, storage
from pydra_fodl0.settings import METHODS

MAPS = ("peaks", "fod", "count", "csf", "sum", "nmse", "grey", "sigma", "uncertainty")
few = settings(max_examples=3)
seeds = st.integers(0, 999)


def fit(phantom, **options):
    arguments = {"affine": phantom.affine, "frame": "world", "threads": 1} | options
    return pydra_fodl0.fit(phantom.data, phantom.bvals, phantom.bvecs, **arguments)


def agreement(peaks, expected, degrees):
    """The share of voxels with the same number of fibres, each within so many degrees."""
    same_count = peaks.any(axis=-1).sum(axis=-1) == expected.any(axis=-1).sum(axis=-1)
    lengths = np.linalg.norm(expected, axis=-1)
    units = peaks / np.maximum(np.linalg.norm(peaks, axis=-1, keepdims=True), 1e-9)
    nearest = np.abs(np.einsum("...pi,...qi->...pq", expected, units)).max(axis=-1)
    return np.mean(same_count & np.all(nearest >= lengths * np.cos(np.radians(degrees)), axis=-1))


@pytest.fixture(scope="module")
def phantom():
    return phantoms.bundle_phantom((16, 14, 8), csf_brightness=2)


@pytest.fixture(scope="module")
def result(phantom):
    return fit(phantom)


def test_the_fibres_are_found(phantom, result):
    found = scores.score(result.peaks, phantom.truth)
    assert found.success > 80 and found.angular_error < 5
    assert result.peaks.shape == (16, 14, 8, 3, 3) and result.fod.shape == (16, 14, 8, 45)
    np.testing.assert_array_equal(result.count, result.peaks.any(axis=-1).sum(axis=-1))
    assert np.median(result.sum) == pytest.approx(1, abs=0.05)
    assert np.median(result.csf[phantom.csf == 1]) > 0.9
    assert np.median(result.sigma) == pytest.approx(phantom.sigma, rel=0.15)
    assert len(result.coefficients) == result.mask.sum() == phantom.mask.sum()
    assert result.warnings == []


@few
@given(seeds)
def test_rotating_the_world_rotates_the_fibres(phantom, result, seed):
    rotation = Rotation.random(rng=seed).as_matrix()
    turned = fit(storage.rotate(phantom, rotation))
    assert agreement(turned.peaks, result.peaks @ rotation.T, 2) > 0.95


@few
@given(seeds)
def test_the_order_of_volumes_does_not_matter(phantom, result, seed):
    order = np.random.default_rng(seed).permutation(len(phantom.bvals))
    bvecs = phantom.bvecs[order] * np.where(order % 2, -1, 1)[:, None]
    mixed = replace(phantom, data=phantom.data[..., order], bvals=phantom.bvals[order], bvecs=bvecs)
    assert agreement(fit(mixed).peaks, result.peaks, 0.5) > 0.99


@pytest.mark.parametrize("scale", [1e-12, 3e-3, 7e11])
def test_the_intensity_scale_does_not_matter(phantom, result, scale):
    scaled = fit(replace(phantom, data=phantom.data * scale))
    assert agreement(scaled.peaks, result.peaks, 0.5) > 0.99
    np.testing.assert_allclose(scaled.sigma / scale, result.sigma, rtol=0.01)


@pytest.mark.parametrize("orientation", ["LAS", "LPS", "sagittal", "oblique"])
def test_the_storage_orientation_does_not_matter(phantom, result, tmp_path, orientation):
    stored = storage.reorient(replace(phantom, truth=result.peaks), orientation)
    storage.save_phantom(stored, tmp_path / "dwi.nii")
    other = fit(replace(stored, bvecs=np.loadtxt(tmp_path / "dwi.bvec")), frame="fsl")
    assert agreement(other.peaks, stored.truth, 2) > 0.95


def test_threads_change_nothing_and_the_input_is_untouched(phantom, result):
    data = np.asfortranarray(phantom.data, dtype=float)
    data.flags.writeable = False
    np.testing.assert_array_equal(fit(replace(phantom, data=data), threads=2).peaks, result.peaks)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS)
def test_bad_voxels_leave_every_output_finite(phantom, method):
    data = phantom.data[:, :, :3].copy()
    data[0, 1, 1, 3], data[1, 1, 1, 0], data[2, 1, 1], data[3, 1, 1] = np.nan, np.inf, 0, -7
    data[4, 1, 1, 1:], data[5, 1, 1, 1:], data[6, 1, 1, 0] = 0, -30, 1
    data[7, 1, 1], data[8, 1, 1, 4:6] = 1e30, (1e30, -1e30)
    found = fit(
        replace(phantom, data=data), mask=np.ones(data.shape[:3]), settings=Settings(method=method)
    )
    for name in MAPS:
        values = getattr(found, name)
        if values is None:
            assert method != "refined" and name in ("grey", "sigma", "uncertainty")
        else:
            assert np.isfinite(values).all() and not values[1:4, 1, 1].any(), name
    assert found.mask[0, 1, 1] and found.missing[0, 1, 1] > 0
    assert {"unusable-voxels", "missing-measurements"} <= {one.code for one in found.findings}


@pytest.mark.parametrize(
    ("options", "success"),
    [
        ({"shape": (32, 32, 1)}, 80),
        ({"table": signals.shelled_table({1000: 6})}, 40),
        ({"diffusivity": 1.5, "table": signals.shelled_table({1000: 30})}, 70),
        ({"diffusivity": 0.3, "table": signals.shelled_table({4000: 30})}, 70),
    ],
    ids=["one slice", "six directions", "infant", "fixed tissue"],
)
def test_unusual_scans_need_no_options(options, success):
    scan = phantoms.bundle_phantom(air=True, **options)
    assert scores.score(fit(scan).peaks, scan.truth).success > success


def test_what_is_given_is_used(phantom, result):
    mask = phantom.counts != 2
    noise = np.linspace(35, 45, 16)[:, None, None] * np.ones(mask.shape)
    response = replace(result.response, axial=result.response.axial * 1.01)
    found = fit(phantom, mask=mask[..., None], response=response, sigma=noise)
    np.testing.assert_array_equal(found.mask, mask)
    np.testing.assert_allclose(found.sigma, noise * mask, rtol=1e-6)
    assert found.response is response
    assert np.all(fit(phantom, sigma=np.float32(33)).sigma == 33)
    misled = fit(phantom, csf_mask=phantom.grey == 1, settings=Settings(method="l2l0", lmax=4))
    assert misled.fod.shape[3] == 15
    assert np.median((misled.csf - result.csf)[phantom.grey == 1]) > 0.5  # grey passes for CSF


def test_ignored_options_are_warned_of(phantom):
    found = fit(phantom, sigma=5, settings=Settings(method="l2l1", k=8))
    assert [text.split(" has no effect")[0] for text in found.warnings] == ["--k", "--sigma"]
    assert found.sigma is None and found.settings == Settings(method="l2l1")


def test_doubtful_maps_are_warned_of(phantom):
    found = fit(phantom, csf_mask=phantom.csf + 0.01, sigma=40.0 * (phantom.counts == 1))
    assert np.all(found.sigma == 40)
    assert "csf_mask is not binary" in found.warnings[0] and "sigma is zero" in found.warnings[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frame": "auto"}, "frame must be one of fsl, voxel, world"),
        ({"affine": np.eye(3)}, "must be 4x4, not 3x3"),
        ({"affine": np.zeros((4, 4))}, "singular"),
        ({"affine": None}, "affine must be an array of numbers"),
        ({"data": "dwi.nii.gz"}, "data must be an array of numbers, not str"),
        ({"data": np.ones((50, 31))}, r"data is a 2D image \(50x31\).*4D"),
        ({"data": np.ones((2, 2, 2, 31), complex)}, "complex numbers"),
        ({"data": np.broadcast_to(1.0, (999, 999, 999, 31))}, "past the limit"),
        ({"bvecs": [[1, 0, 0], [1, 0]]}, "bvecs must be an array of numbers"),
        ({"mask": np.ones((16, 8, 14))}, "mask has the size 16x8x14.*16x14x8"),
        ({"mask": np.zeros((16, 14, 8))}, "mask is empty"),
        ({"csf_mask": np.zeros((16, 14, 8))}, "csf_mask is empty"),
        ({"sigma": -1}, "sigma must be a number of at least 0"),
        ({"sigma": np.full((16, 14, 8), np.nan)}, "sigma is negative, NaN or missing"),
        ({"sigma": 5, "settings": Settings(sigma=6)}, "sigma is given both"),
        ({"settings": Settings(bvec_frame="fsl")}, "bvec_frame is fsl.*frame is world"),
        ({"settings": {"k": 3}}, "settings must be a Settings"),
        ({"response": ([1.7e-3, 3e-4, 3e-4], 100)}, "response must be a Response"),
        ({"threads": 0}, "threads must be a whole number"),
    ],
)
def test_refusals(phantom, options, message):
    arguments = {name: getattr(phantom, name) for name in ("data", "bvals", "bvecs", "affine")}
    with pytest.raises(InputError, match=message):
        pydra_fodl0.fit(**arguments | {"frame": "world"} | options)


def test_the_frame_has_no_default(phantom):
    with pytest.raises(TypeError, match="frame"):
        pydra_fodl0.fit(phantom.data, phantom.bvals, phantom.bvecs, affine=phantom.affine)


def test_public_names_load_on_first_use():
    code = "import sys, pydra_fodl0; pydra_fodl0.Settings(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert all(getattr(pydra_fodl0, name) for name in pydra_fodl0.__all__)
    assert not hasattr(pydra_fodl0, "fit_voxels")
