"""Writing images, and bringing masks and maps onto the scan's grid."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from nibabel.processing import resample_from_to

from pydra_fodl0 import InputError
from pydra_fodl0.evaluation.storage import TILT
from pydra_fodl0.io.images import _deflate, read_image, write_image, write_voxels
from pydra_fodl0.io.read.scan import read_on_grid
from pydra_fodl0.model.signal.voxels import gather

OBLIQUE = from_matvec(TILT * [-2, 2, 3], [10, -20, 5])


@pytest.mark.parametrize("name", ["out.nii", "out.nii.gz"])
@pytest.mark.parametrize("dtype", ["f4", ">f4", "u1", "u4", "i8", bool])
def test_nibabel_reads_what_is_written(tmp_path, name, dtype):
    array = np.arange(120).reshape(2, 3, 4, 5).astype(dtype)
    write_image(tmp_path / name, array, OBLIQUE)
    image = nib.load(tmp_path / name)
    np.testing.assert_array_equal(image.dataobj, array)
    np.testing.assert_array_equal(read_image(tmp_path / name)[0], array)
    for form, code in (image.get_sform(coded=True), image.get_qform(coded=True)):
        np.testing.assert_allclose(form, OBLIQUE, atol=1e-5)
        assert code == 1
    assert image.header.get_xyzt_units()[0] == "mm"


def test_large_images_have_the_same_bytes_on_any_threads(tmp_path, mrtrix):
    array = np.random.default_rng(0).integers(0, 9, (60, 60, 60, 8)).astype("f4")
    paths = [tmp_path / f"{threads}.nii.gz" for threads in (1, 2, 3)]
    for threads, path in enumerate(paths, start=1):
        write_image(path, array, OBLIQUE, threads=threads)
    assert len({path.read_bytes() for path in paths}) == 1
    assert gzip.decompress(paths[0].read_bytes())[352:] == array.tobytes("F")
    means = np.array(mrtrix("mrstats", paths[0], "-output", "mean").split(), float)
    np.testing.assert_allclose(means, array.mean(axis=(0, 1, 2), dtype=float), rtol=1e-5)


def test_packed_bytes_do_not_depend_on_where_the_compressor_lies_in_memory():
    """ISA-L alone packs this piece in another way at one address in 2,000."""
    piece = np.random.default_rng(1).integers(0, 3, 600, "u1")
    packed, padding = set(), []
    for _ in range(20_000):
        packed.add(_deflate(piece))
        padding.append(np.empty(1 << 16, "u1"))  # never touched
    assert len(packed) == 1


def test_a_sheared_grid_gets_no_qform(tmp_path):
    affine = from_matvec(np.array([[2, 0.5, 0], [0, 2, 0], [0, 0, 2]]))
    write_image(tmp_path / "out.nii", np.ones((2, 2, 2), "f4"), affine)
    image = nib.load(tmp_path / "out.nii")
    np.testing.assert_array_equal(image.affine, affine)
    assert image.header["qform_code"] == 0


def test_a_long_axis_needs_nifti_2(tmp_path):
    write_image(tmp_path / "out.nii", np.ones((40_000, 3, 1), "f4"), np.eye(4))
    image = nib.load(tmp_path / "out.nii")
    assert isinstance(image, nib.Nifti2Image) and image.shape == (40_000, 3, 1)


@pytest.fixture
def region():
    mask = np.zeros((9, 8, 6), bool)
    mask[1:6, 2:8, 1:4] = True
    return mask


@pytest.mark.parametrize(
    "store",
    [
        lambda mask: mask * np.int16(256),
        lambda mask: np.where(mask, 0.25, np.nan),
        lambda mask: mask.astype("u1")[..., None, None],
    ],
    ids=["256", "floats", "spare axes"],
)
def test_masks_of_any_type(dwi, region, save_image, read, store):
    result = read(dwi, save_image(store(region), "mask.nii"))
    np.testing.assert_array_equal(result.voxels.mask, region)
    assert result.warnings == []


def test_a_mask_stored_in_another_order_covers_the_same_voxels(dwi, region, save_image, read):
    path = save_image(region.astype("u1"), "mask.nii.gz")
    nib.load(path).as_reoriented([[0, -1], [2, 1], [1, -1]]).to_filename(path)
    result = read(dwi, path)
    np.testing.assert_array_equal(result.voxels.mask, region)
    assert result.warnings == []


def test_a_mask_on_a_finer_oblique_grid_is_resampled_as_nibabel_does(dwi, save_image, read):
    ball = np.linalg.norm(np.indices((30, 30, 30)) - 15, axis=0) < 7
    affine = from_matvec(TILT * 0.9, TILT @ [-13.2, -12.6, -13.9])
    path = save_image(ball.astype("u1"), "ball.nii", affine)
    scan = nib.load(dwi)
    expected = resample_from_to(nib.load(path), (scan.shape[:3], scan.affine), order=0).get_fdata()
    np.testing.assert_array_equal(read(dwi, path).voxels.mask, expected > 0)
    values, [warning] = read_on_grid(path, read(dwi).voxels, "mask")
    np.testing.assert_array_equal(values, expected.ravel("F") > 0)
    assert "resampled by nearest neighbour" in warning


def test_a_whole_brain_mask_serves_a_slab(dwi, save_image, read):
    path = save_image(np.ones((9, 9, 9), "u1"), "mask.nii", from_matvec(np.eye(3) * 10, [-40] * 3))
    assert read(dwi, path).voxels.mask.all()


@pytest.mark.parametrize("shift", [14, 500])
def test_a_mask_that_barely_overlaps_is_refused(
    dwi, small_phantom, region, save_image, read, shift
):
    moved = from_matvec(np.eye(3), [shift, 0, 0]) @ small_phantom.affine
    with pytest.raises(InputError, match=r"mask\.nii is on another grid .* barely overlaps"):
        read(dwi, save_image(region.astype("u1"), "mask.nii", moved))


def test_an_empty_mask_and_a_series_are_refused(dwi, save_image, read):
    with pytest.raises(InputError, match=r"mask\.nii is empty"):
        read(dwi, save_image(np.zeros((9, 8, 6), "u1"), "mask.nii"))
    with pytest.raises(InputError, match="9x8x6x21, but a mask or map is one 3D volume"):
        read(dwi, dwi)


def test_maps_and_csf_masks_must_reach_the_fitted_voxels(dwi, region, save_image, read):
    voxels = read(dwi, save_image(region.astype("u1"), "mask.nii")).voxels
    sigma = np.where(region, np.arange(1.0, 10)[:, None, None], np.nan)
    values, warnings = read_on_grid(save_image(sigma, "sigma.nii"), voxels, "map")
    np.testing.assert_array_equal(values, voxels.positions[:, 0] + 1)
    assert warnings == []
    with pytest.raises(InputError, match=r"sigma\.nii is negative, NaN or missing in 30 of the 90"):
        read_on_grid(save_image(sigma[:, :, :3], "sigma.nii"), voxels, "map")
    with pytest.raises(InputError, match=r"csf\.nii has no voxel inside the brain mask"):
        read_on_grid(save_image((~region).astype("u1"), "csf.nii"), voxels, "mask")


def test_zeros_in_a_noise_map_are_missing_values(dwi, region, save_image, read):
    voxels = read(dwi, save_image(region.astype("u1"), "mask.nii")).voxels
    holed = np.full(region.shape, 7.0)
    holed[:, :, 3:] = 0
    for sigma, zeros in [(holed, 30), (7.0 * ~region, 90)]:
        values, [warning] = read_on_grid(save_image(sigma, "sigma.nii"), voxels, "map")
        assert np.all(values == 7) and f"is zero in {zeros} of the 90" in warning
    values, warnings = read_on_grid(save_image(0 * holed, "sigma.nii"), voxels, "map")
    assert not values.any() and warnings == []


@pytest.mark.parametrize(
    ("levels", "is_warned"), [([0, 255], False), ([0, 0.01, 0.9], True), ([0, 1, 2, 3], True)]
)
def test_a_csf_mask_should_be_binary(dwi, save_image, read, levels, is_warned):
    path = save_image(np.resize(np.float32(levels), (9, 8, 6)), "csf.nii")
    _, warnings = read_on_grid(path, read(dwi).voxels, "mask")
    assert ["csf.nii is not binary" in text for text in warnings] == [True] * is_warned


@pytest.mark.parametrize("name", ["image.nii", "image.nii.gz"])
@pytest.mark.parametrize(("volumes", "dtype"), [((), bool), ((3,), "f4")])
def test_voxels_are_written_in_their_places(tmp_path, name, volumes, dtype):
    rng = np.random.default_rng(0)
    mask = rng.random((70, 80, 60)) > 0.7  # more than one piece of floats
    whole = (rng.random((*mask.shape, *volumes)).T * mask.T).T.astype(dtype)
    for threads in (1, 2):
        write_voxels(
            tmp_path / f"{threads}{name}", gather(whole, mask), mask, np.eye(4), threads=threads
        )
    np.testing.assert_array_equal(nib.load(tmp_path / f"1{name}").dataobj, whole)
    assert (tmp_path / f"1{name}").read_bytes() == (tmp_path / f"2{name}").read_bytes()
