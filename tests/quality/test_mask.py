"""The automatic mask, against MRtrix's, DIPY's and the phantoms' truth."""

import math
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dipy.segment.mask import median_otsu
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage

from pydra_fodl0.evaluation import phantoms, signals
from pydra_fodl0.io.read.arrays import prepare_voxels
from pydra_fodl0.model.signal.tensor import fractional_anisotropy
from pydra_fodl0.model.signal.voxels import gather
from pydra_fodl0.quality import mask as masking
from study import planting

BRAINS = ["brain_sagittal", "brain_lps", "brain_las", "brain_12dir"]
TISSUES = {
    "adult": {},
    "bright CSF, bias": {"csf_brightness": 3, "bias": 4},
    "noisy": {"snr": 8},
    "no noise": {"snr": math.inf, "csf_brightness": 3},
    "infant": {"diffusivity": 1.5, "table": signals.shelled_table({3000: 15}), "snr": 15},
    "fixed": {"diffusivity": 0.3, "table": signals.shelled_table({1000: 15}), "snr": 10},
}


def brain_mask(*images, **options):
    return masking.brain_mask(*images, **options)[0]


def means(series, bvals):
    return series[..., bvals <= 50].mean(axis=3), series[..., bvals > 50].mean(axis=3)


def load(stem):
    """The arguments of `brain_mask` for a stored scan."""
    image = nib.load(f"{stem}.nii.gz")
    return *means(image.get_fdata(dtype="f4"), np.loadtxt(f"{stem}.bval")), image.affine


@pytest.mark.parametrize("name", BRAINS)
def test_raw_brains(data, mrtrix, tmp_path, name):
    stem = data / name / "dwi"
    plain, weighted, affine = load(stem)
    mask = brain_mask(plain, weighted, affine)
    tables = f"{stem}.bvec", f"{stem}.bval"
    mrtrix("dwi2mask", f"{stem}.nii.gz", "-fslgrad", *tables, tmp_path / "mask.nii")
    theirs = nib.load(tmp_path / "mask.nii").get_fdata() > 0
    otsu = median_otsu(plain, median_radius=1, numpass=2)[1]
    assert mask[ndimage.binary_erosion(theirs & otsu)].mean() > 0.995  # both keep some scalp
    # Both peers lose the deep brain where the receive field is weak, so some excess is right.
    assert mask.sum() < 1.12 * theirs.sum()
    assert ndimage.label(mask)[1] == 1
    deep = ndimage.binary_erosion(ndimage.binary_closing(theirs, iterations=4), iterations=5)
    assert mask[deep & (plain > np.median(plain[mask]))].all()  # the ventricles


def test_storage_order_and_scales_do_not_matter(data):
    plain, weighted, affine = load(data / "brain_sagittal/dwi")
    expected = brain_mask(plain, weighted, affine)

    def turn(volume):
        return volume.transpose(2, 0, 1)[::-1, :, ::-1]

    mouse = affine[:, [2, 0, 1, 3]] / 20
    np.testing.assert_array_equal(
        brain_mask(turn(plain) * 1e-7, turn(weighted) * 1e-7, mouse), turn(expected)
    )


@pytest.mark.parametrize("name", ["brain_sagittal", "brain_las"])
def test_a_stripped_brain_and_a_single_slice(data, name):
    plain, weighted, affine = load(data / name / "dwi")
    whole = brain_mask(plain, weighted, affine)
    np.testing.assert_array_equal(brain_mask(plain * whole, weighted * whole, affine), whole)
    one = np.s_[:, :, 20:21]
    assert (
        np.sum(brain_mask(plain[one], weighted[one], affine) != whole[one])
        < 0.05 * whole[one].sum()
    )


@pytest.mark.parametrize("name", ["acq-1_b-1500", "acq-1_b-2000", "acq-2_b-1500", "acq-2_b-2000"])
def test_fibercup_keeps_its_fibres_and_not_its_air(data, name):
    bvals = np.loadtxt(data / "fibercup" / f"{name}.bval")
    mask = brain_mask(*load(data / "fibercup" / name), bvals=bvals[bvals > 50])
    assert mask[nib.load(data / "fibercup/wm.nii.gz").get_fdata() > 0].mean() > 0.99
    assert mask.mean() < 0.35


@pytest.mark.parametrize(
    "stem", ["isbi2012/dwi_15dir_snr10", "multishell_oblique/dwi", "multishell_ventricle/dwi"]
)
def test_crops_are_kept_whole(data, stem):
    assert brain_mask(*load(data / stem)).all()


@pytest.mark.parametrize("tissue", TISSUES)
@pytest.mark.parametrize("shape", [(24, 24, 20), (32, 32, 1)])
def test_phantoms_with_and_without_a_background(tissue, shape):
    solid = phantoms.bundle_phantom(shape, **TISSUES[tissue])
    assert brain_mask(*means(solid.data, solid.bvals), solid.affine).all()
    head = phantoms.bundle_phantom(shape, air=True, **TISSUES[tissue])
    mask = brain_mask(*means(head.data, head.bvals), head.affine)
    assert mask[head.mask].mean() > 0.99
    assert mask[~head.mask].mean() < 0.01


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(
    arrays(
        "f4",
        array_shapes(min_dims=3, max_dims=3).map(lambda shape: (2, *shape)),
        elements=st.sampled_from([0, 1, 2, 30, 1000, -5, np.nan, np.inf]),
    )
)
def test_any_images_give_a_mask_with_signal_in_it(images):
    mask = brain_mask(*images, np.eye(4))
    present = np.isfinite(images).all(axis=0) & (images[0] > 0)
    assert mask.shape == present.shape and mask.dtype == bool
    assert (mask & present).any() == present.any()


@pytest.mark.parametrize("b", [1000, 3000])
@pytest.mark.parametrize("tube", [15.5, np.inf])
def test_a_bath_is_left_out_but_not_the_ventricle(b, tube):
    head = phantoms.bundle_phantom(
        (24, 24, 16), signals.shelled_table({b: 15}), air=True, snr=math.inf
    )
    margin = (5, 5), (5, 5), (0, 0)
    specimen, tissue = np.pad(head.mask, margin), np.pad(head.mask & (head.csf == 0), margin)
    x, y, _ = np.indices(specimen.shape) - 16.5
    bath = (np.hypot(x, y) < tube)[..., None] * 3000 * np.exp(-head.bvals * 2e-3)
    clean = np.where(specimen[..., None], np.pad(head.data, (*margin, (0, 0))), bath)
    series = signals.add_rician_noise(clean, 25, np.random.default_rng(0))
    mask = brain_mask(*means(series, head.bvals), head.affine, bvals=head.bvals[1:])
    assert mask[tissue].mean() > 0.99 and mask[specimen & ~tissue].mean() > 0.7
    assert mask[~specimen].mean() < 0.02


def test_the_rim_of_a_raw_brain_loses_its_false_anisotropy(data):
    stem = data / "brain_sagittal/dwi"
    image, table = nib.load(f"{stem}.nii.gz"), [np.loadtxt(f"{stem}.{e}") for e in ("bval", "bvec")]
    series, options = image.get_fdata(dtype="f4"), {"affine": image.affine, "frame": "fsl"}
    untrimmed = brain_mask(*means(series, table[0]), image.affine)
    shares = []
    for mask in (untrimmed, None):
        voxels, _ = prepare_voxels(series, *table, mask=mask, **options)
        rim = gather(~ndimage.binary_erosion(voxels.mask, border_value=1), voxels.mask)
        shares.append(np.mean(fractional_anisotropy(voxels.tensors[rim]) > 0.5))
    assert shares[0] > 0.15 and shares[1] < 0.05
    assert voxels.mask[ndimage.binary_erosion(untrimmed, iterations=2, border_value=1)].all()


def test_a_phantom_keeps_the_fibres_at_its_surface():
    head = phantoms.demo_phantom()
    voxels, _ = prepare_voxels(head.data, head.bvals, head.bvecs, affine=head.affine, frame="world")
    assert voxels.mask[head.counts > 0].mean() > 0.99


def found(series):
    """The mask of a scan, and the codes of its doubts."""
    images = means(series.values, series.bvals)
    mask, doubts = masking.brain_mask(*images, series.affine, bvals=series.bvals[series.weighted])
    return mask, [doubt.code for doubt in doubts]


@pytest.mark.parametrize("has_scalp", [True, False])
def test_a_newborn_and_a_large_oedema_are_no_bath(data, has_scalp):
    adult, rng = planting.Series.load(data / "brain_12dir/dwi.bval"), np.random.default_rng(0)
    adult = replace(adult, values=adult.values[::2, ::2, ::2], affine=adult.affine * [2, 2, 2, 1])
    adult = replace(adult, brain=found(adult)[0])
    white = ndimage.binary_erosion(adult.brain, border_value=1)
    oedema = adult.brain & (adult.ball(0.3, np.argwhere(white)[0]) < 1)
    for share, rates in ((adult.brain, np.where(white, 1.6e-3, 1.15e-3)), (oedema, 2e-3)):
        scan = planting.diseased(adult, 0.95 * share, 2, rates, rng)
        scan = scan if has_scalp else scan.times(0, where=~ndimage.binary_dilation(adult.brain))
        assert found(scan)[0][white].mean() > 0.99


def test_a_cord_is_found_or_else_a_mask_is_asked_for(data):
    neck = planting.Series.load(data / "cord/30dir/dwi.bval")
    cord = nib.load(data / "cord/30dir/cord_mask.nii.gz").get_fdata() > 0
    mask, codes = found(neck)
    assert codes == ["mask-is-cord"] and 2 * (mask & cord).sum() > 0.85 * (mask.sum() + cord.sum())
    assert found(replace(neck, values=neck.values[:, :, 6:9]))[1] == ["mask-needed"]


def test_tissue_that_only_the_unweighted_image_lacks_is_reported():
    head = phantoms.bundle_phantom((24, 24, 12), air=True)
    head.data[:, :8, :, 0] = 0
    warnings = prepare_voxels(head.data, head.bvals, head.bvecs, affine=head.affine, frame="world")[
        1
    ]
    assert "unusable-voxels" in [warning.code for warning in warnings]
