import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam
from nibabel.processing import resample_from_to

from pydra_fodl0 import Response
from pydra_fodl0.io.export.mrtrix import write_responses
from pydra_fodl0.io.export.source import Source
from pydra_fodl0.model.segmentation import TissueSignals
from pydra_fodl0.model.signal.sphere import half_sphere
from pydra_fodl0.model.signal.voxels import gather
from pydra_fodl0.settings import EXPORTS, Settings
from pydra_fodl0.stages.exports import file_names, write_exports


def _on_grid(path, mask, affine):
    """(X, Y, Z, volumes). MRtrix may store its output with other strides."""
    volumes, grid = nib.four_to_three(nib.load(path)), (mask.shape, affine)
    values = [resample_from_to(v, grid, order=0, mode="nearest").get_fdata() for v in volumes]
    return np.nan_to_num(np.stack(values, axis=-1))


def test_mrtrix_reads_and_tracks_the_fixels(
    exported, mrtrix, tmp_path, assert_same_axes, assert_follows
):
    peaks, lines = tmp_path / "peaks.nii", tmp_path / "lines.tck"
    mrtrix("fixel2peaks", exported.folder / "mrtrix/fixels/fraction.nii", peaks, "-number", 3)
    found = _on_grid(peaks, exported.voxels.mask, exported.voxels.affine)
    assert_same_axes(found.reshape(exported.truth.shape), exported.truth)
    seed = ",".join(map(str, [*exported.centre, 1]))
    mrtrix("tckgen", peaks, lines, "-algorithm", "fact", "-seed_sphere", seed, "-select", 5)
    assert_follows(nib.streamlines.load(lines).streamlines, exported.main, degrees=2)
    uncertainty = exported.folder / "mrtrix/fixels/uncertainty.nii"
    assert 0 < float(mrtrix("mrstats", uncertainty, "-output", "min")) < 5


@pytest.mark.parametrize("exported", ["sagittal"], indirect=True)
@pytest.mark.parametrize("name, field", [("density", "densities"), ("dispersion", "dispersions")])
def test_each_fixel_has_its_own_values(exported, name, field, mrtrix, tmp_path):
    fixels, voxels = exported.folder / "mrtrix/fixels", exported.voxels
    mrtrix("fixel2voxel", fixels / f"{name}.nii", "none", tmp_path / "map.nii", "-number", 3)
    found = gather(_on_grid(tmp_path / "map.nii", voxels.mask, voxels.affine), voxels.mask)
    np.testing.assert_allclose(found[:, :2], getattr(exported.source.peaks, field)[:, :2])


def test_the_tissue_image_passes_5ttcheck_and_lies_on_the_scan(exported, mrtrix, tmp_path):
    tissues, voxels = exported.folder / "mrtrix/5tt.nii.gz", exported.voxels
    mrtrix("5ttcheck", tissues, "-voxels", tmp_path / "faulty.nii")
    assert not (tmp_path / "faulty.nii").exists()
    mrtrix("mrconvert", tissues, tmp_path / "ras.nii", "-strides", "1,2,3,4")
    found = _on_grid(tmp_path / "ras.nii", voxels.mask, voxels.affine)
    np.testing.assert_allclose(found.sum(axis=-1), voxels.mask, atol=1e-5)
    is_fluid = exported.phantom.csf[voxels.mask] > 0
    assert np.array_equal(found[voxels.mask].argmax(axis=-1), np.where(is_fluid, 3, 2))


def test_more_fixels_than_nifti_1_can_count(mrtrix, source_with, tmp_path):
    rng = np.random.default_rng(0)
    mask = rng.random((40, 30, 30)) < 0.8
    n = mask.sum()
    fractions = np.float32([0.5, 0.3, 0.2]) * (np.arange(3) < rng.integers(4, size=(n, 1)))
    vectors = np.linalg.qr(rng.standard_normal((n, 3, 3)))[0] * fractions[..., None]
    assert np.count_nonzero(fractions) > 2**15
    write_exports(tmp_path, ["mrtrix"], source_with(vectors, mask, method="l2l0"))
    mrtrix("fixel2peaks", tmp_path / "mrtrix/fixels/fraction.nii", tmp_path / "peaks.nii")
    found = gather(_on_grid(tmp_path / "peaks.nii", mask, np.eye(4)), mask)
    np.testing.assert_allclose(found.reshape(n, 3, 3), vectors, atol=1e-6)


@pytest.mark.parametrize("method", ["refined", "l2l0"])
def test_a_fit_without_a_fibre_exports_empty_files(source_with, method, tmp_path):
    source = source_with(np.zeros((8, 3, 3)), np.ones((2, 2, 2), bool), method=method)
    write_exports(tmp_path, EXPORTS, source)
    assert not nib.load(tmp_path / "mrtrix/fixels/index.nii").get_fdata().any()
    assert np.all(load_pam(tmp_path / "dipy/peaks.pam5").peak_indices == -1)
    written = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")}
    foretold = set(file_names(Settings(method=method, exports=EXPORTS)))
    assert written <= foretold and (method == "refined" or written == foretold)


@pytest.mark.parametrize("largest_b0", [10, 22.5])
@pytest.mark.parametrize("low", [[0, 15, 15, 15], [15] * 4, [0, 40, 40, 40], [5, 5, 15, 20]])
def test_the_listed_shells_suit_each_release_of_mrtrix(low, largest_b0, mrtrix, tmp_path):
    response, tissues = Response([1000], [1.7e-3], [0.3e-3], 100), np.array([[1, 0.45], [3, 0.15]])
    write_responses(tmp_path, Source(None, response, [1000], low, TissueSignals(*tissues)))
    bvals = np.array([*low, *[1000] * 30])
    np.savetxt(tmp_path / "dwi.b", np.c_[half_sphere(34), bvals])
    water = 300 * np.exp(-3e-3 * np.where(bvals < 50, bvals - min(low), bvals))
    nib.save(nib.Nifti1Image(np.tile(water, (2, 2, 2, 1)), np.eye(4)), tmp_path / "dwi.nii")
    shells = (tmp_path / "response.txt").read_text().splitlines()[0].removeprefix("# Shells: ")
    names = "dwi.nii", "response.txt", "wm.nii", "response_csf.txt", "csf.nii"
    options = (
        "-grad",
        tmp_path / "dwi.b",
        "-shells",
        shells,
        "-config",
        "BZeroThreshold",
        largest_b0,
    )
    mrtrix("dwi2fod", "msmt_csd", *(tmp_path / name for name in names), *options)
    found = nib.load(tmp_path / "csf.nii").get_fdata() * np.sqrt(4 * np.pi)
    np.testing.assert_allclose(found, 1, atol=0.05)
