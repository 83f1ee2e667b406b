import nibabel as nib
import numpy as np


def _vectors(folder):
    """(X, Y, Z, 3, 3) dyads times fractions."""
    dyads = np.stack([nib.load(folder / f"dyads{i}.nii.gz").get_fdata() for i in (1, 2, 3)], 3)
    fractions = [nib.load(folder / f"mean_f{i}samples.nii.gz").get_fdata() for i in (1, 2, 3)]
    fractions = np.stack(fractions, 3)
    np.testing.assert_allclose(np.linalg.norm(dyads, axis=-1), fractions > 0, atol=1e-5)
    return dyads * fractions[..., None]


def test_dyads_are_in_the_documented_frame(exported, assert_same_axes):
    linear = exported.phantom.affine[:3, :3]
    along_axes = exported.truth @ (linear / np.linalg.norm(linear, axis=0))
    if np.linalg.det(linear) > 0:
        along_axes[..., 0] *= -1
    assert_same_axes(_vectors(exported.folder / "fsl"), along_axes)


def test_mrtrix_takes_dyads_to_the_world_as_it_does_a_bvec(
    exported, mrtrix, tmp_path, assert_same_axes
):
    voxel = tuple(np.argwhere(exported.truth[..., 1, :].any(axis=-1))[0])
    dyads = [nib.load(exported.folder / f"fsl/dyads{i}.nii.gz") for i in (1, 2, 1)]
    np.savetxt(tmp_path / "bvec", np.transpose([image.dataobj[voxel] for image in dyads]))
    np.savetxt(tmp_path / "bval", [[1000] * 3])
    tables = tmp_path / "bvec", tmp_path / "bval"
    printed = mrtrix("mrinfo", dyads[0].get_filename(), "-fslgrad", *tables, "-dwgrad")
    truth = exported.truth[voxel][:2]
    world = np.loadtxt(printed.splitlines())[:2, :3]
    assert_same_axes(world, truth / np.linalg.norm(truth, axis=1, keepdims=True))
