import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from pydra_fodl0.cli import main
from pydra_fodl0.evaluation import phantoms, storage

PHANTOM = phantoms.bundle_phantom((10, 10, 10))  # a cube: a wrong order would go unnoticed by shape


@pytest.fixture
def evaluate(capsys):
    def run(*words):
        assert main(["evaluate", *map(str, words), "--json"]) == 0
        printed = capsys.readouterr()
        return json.loads(printed.out) | {"warnings": printed.err}

    return run


@pytest.fixture
def refusal(capsys):
    def run(*words):
        assert main(["evaluate", *map(str, words)]) == 2
        return capsys.readouterr().err

    return run


@pytest.fixture
def truth(tmp_path):
    return storage.save_truth(PHANTOM, tmp_path / "truth.nii.gz")


@pytest.fixture
def image(tmp_path):
    def save(array, affine=PHANTOM.affine, name="peaks.nii"):
        nib.Nifti1Image(np.float32(array), affine).to_filename(tmp_path / name)
        return tmp_path / name

    return save


def flat(vectors):
    return vectors.reshape(*vectors.shape[:3], -1)


@pytest.mark.parametrize("orientation", ["RAS", "LAS", "LPS", "sagittal", "SRA"])
def test_the_order_of_storage_does_not_matter(orientation, truth, evaluate, tmp_path):
    peaks = storage.save_truth(storage.reorient(PHANTOM, orientation), tmp_path / "peaks.nii")
    np.savez(tmp_path / "truth.npz", dirs=PHANTOM.truth, affine=PHANTOM.affine)
    for result in evaluate(peaks, truth), evaluate(peaks, tmp_path / "truth.npz"):
        assert (result["success"], result["empty"], result["warnings"]) == (100, 100, "")
        assert result["angular_error"] < 0.01


def test_an_oblique_grid_is_reordered_too(evaluate, tmp_path):
    tilted = storage.rotate(PHANTOM)
    truth = storage.save_truth(tilted, tmp_path / "truth.nii")
    peaks = storage.save_truth(storage.reorient(tilted, "PIL"), tmp_path / "peaks.nii")
    assert evaluate(peaks, truth)["success"] == 100


def test_nan_padding_and_a_threshold(truth, image, evaluate):
    small = np.broadcast_to([0.01, 0.02, 0], (10, 10, 10, 1, 3))
    peaks = np.concatenate([small, PHANTOM.truth, 0 * small], axis=3)
    path = image(flat(np.where(peaks.any(axis=-1, keepdims=True), peaks, np.nan)))
    assert evaluate(path, truth)["n_plus"] == 1
    result = evaluate(path, truth, "--threshold", 0.2)
    assert (result["success"], result["empty"]) == (100, 0)


def test_a_mask_stored_otherwise_picks_its_own_voxels(truth, image, evaluate):
    other = storage.reorient(PHANTOM, "LPS")
    mask = image(other.counts == 2, other.affine, "mask.nii")
    result = evaluate(image(PHANTOM.truth[..., 0, :]), truth, "--mask", mask)
    assert result["voxels"] == np.sum(PHANTOM.counts == 2)
    assert (result["pd"], result["n_minus"], result["empty"]) == (50, 1, None)


@pytest.mark.parametrize(("frame", "signs"), [("voxel", [-1, -1, 1]), ("fsl", [1, -1, 1])])
def test_other_frames_are_read_when_named_and_suspected_when_not(
    frame, signs, truth, image, evaluate
):
    other = storage.reorient(PHANTOM, "LPS")
    peaks = image(flat(other.truth * signs), other.affine)
    assert evaluate(peaks, truth, "--frame", frame)["success"] == 100
    assert f"--frame {frame}" in evaluate(peaks, truth)["warnings"]


def test_five_axes_need_a_frame(truth, image, evaluate, refusal):
    peaks = image(PHANTOM.truth)
    assert "--frame" in refusal(peaks, truth)
    assert evaluate(peaks, truth, "--frame", "voxel")["success"] == 100


def test_an_archive_without_an_affine_fits_only_ras(truth, evaluate, refusal, tmp_path):
    padded = np.where(PHANTOM.truth.any(axis=-1, keepdims=True), PHANTOM.truth, [1, 0, 0])
    np.savez(tmp_path / "truth.npz", dirs=padded, nfibers=PHANTOM.counts)
    assert evaluate(truth, tmp_path / "truth.npz")["success"] == 100
    for orientation in "LAS", "oblique":
        peaks = storage.save_truth(storage.reorient(PHANTOM, orientation), tmp_path / "peaks.nii")
        assert "has no affine" in refusal(peaks, tmp_path / "truth.npz")


@pytest.mark.parametrize(
    "other",
    [
        replace(PHANTOM, affine=PHANTOM.affine + np.eye(4, k=3)),
        replace(PHANTOM, affine=PHANTOM.affine * [1, 1, 1.5, 1]),
        storage.reorient(PHANTOM, "oblique"),
        phantoms.bundle_phantom((10, 10, 4)),
    ],
)
def test_other_voxels_are_refused(other, truth, refusal, tmp_path):
    peaks = storage.save_truth(other, tmp_path / "peaks.nii")
    assert "do not hold the same voxels" in refusal(peaks, truth)


def test_what_is_no_peaks_image_is_refused(truth, image, refusal, tmp_path):
    assert "three volumes" in refusal(image(PHANTOM.data), truth)
    assert "three volumes" in refusal(image(PHANTOM.grey), truth)
    assert "sh2peaks" in refusal(image(np.ones((10, 10, 10, 45))), truth)
    assert "missing.nii" in refusal(tmp_path / "missing.nii", truth)
    assert "from 0 to 1" in refusal(truth, truth, "--threshold", 20)


def test_a_bad_archive_is_refused(truth, refusal, tmp_path):
    path = tmp_path / "truth.npz"
    for arrays in {"peaks": PHANTOM.truth}, {"dirs": flat(PHANTOM.truth)}, {"dirs": [None]}:
        np.savez(path, **arrays)
        assert "truth.npz" in refusal(truth, path)
    path.write_text("no archive")
    assert "damaged" in refusal(truth, path)


def test_plain_output(truth, capsys):
    assert main(["evaluate", str(truth), str(truth)]) == 0
    assert "success rate 100.0%" in " ".join(capsys.readouterr().out.split())


def test_mrtrixs_peaks_of_the_isbi_phantom(data, mrtrix, evaluate, tmp_path):
    """A tensor's direction finds the single fibres, and no more."""
    stem, archive = data / "isbi2012/dwi_15dir_snr30", data / "isbi2012/ground_truth.npz"
    tables = "-fslgrad", f"{stem}.bvec", f"{stem}.bval"
    mrtrix("dwi2tensor", f"{stem}.nii.gz", *tables, tmp_path / "tensor.nii")
    mrtrix("tensor2metric", tmp_path / "tensor.nii", "-vector", tmp_path / "peaks.nii")
    result = evaluate(tmp_path / "peaks.nii", archive)
    assert result["success"] == pytest.approx(100 * np.mean(np.load(archive)["nfibers"] == 1))
    assert (result["n_plus"], result["warnings"]) == (0, "")
