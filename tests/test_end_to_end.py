"""The command with no options, against the truth and against MRtrix."""

import gzip
from itertools import product

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import pydra_fodl0
from pydra_fodl0 import load_coefficients
from pydra_fodl0.evaluation import storage
from pydra_fodl0.io.images import write_image
from pydra_fodl0.model.harmonics import sh_basis
from pydra_fodl0.model.signal.sphere import half_sphere
from pydra_fodl0.model.signal.voxels import gather
from study.trials.sources import sample
from tests.command import degrees_between, fit, image, peaks, small_phantom

METHODS = ("refined", "l2l0")
BRAINS = ("brain_sagittal", "brain_lps", "brain_las", "brain_12dir", "brain_64dir")
# MRtrix's apodised lobe at lmax 8, by degree.
APODISATION = np.array([1, 0.82384816, 0.51261696, 0.22440563, 0.05593079])


@pytest.mark.parametrize("method", METHODS)
def test_every_storage_orientation_gives_the_same_world_directions(tmp_path, method):
    phantom = small_phantom()
    order = np.arange(phantom.csf.size, dtype=float).reshape(phantom.csf.shape)
    labelled = type(phantom)(**vars(phantom) | {"grey": order})
    found = []
    for orientation in storage.ORIENTATIONS:
        stored = storage.reorient(labelled, orientation)
        dwi = storage.save_phantom(stored, tmp_path / orientation / "dwi.nii.gz")
        fit(dwi, dwi.parent / "out", "--method", method)
        first = peaks(dwi.parent / "out")[..., 0, :]
        single = stored.counts == 1
        errors = degrees_between(first, stored.truth[..., 0, :])[single]
        assert np.median(errors) < 5, orientation
        found.append(first[single][np.argsort(stored.grey[single])])
    for other in found[1:]:
        assert np.percentile(degrees_between(found[0], other), 95) < 0.5


def test_no_brain_is_left_out(data):
    assert {path.name for path in data.glob("brain_*")} == set(BRAINS)


@pytest.mark.parametrize(
    ("brain", "method"),
    [case for case in product(BRAINS, METHODS) if case != ("brain_64dir", "l2l0")],
)
def test_a_raw_brain_agrees_with_mrtrix(data, mrtrix, tmp_path, brain, method):
    scan, out = data / brain, tmp_path / "out"
    assert fit(scan / "dwi.nii.gz", out, "--method", method)["voxel_counts"]["fitted"] > 20_000
    affine = nib.load(out / "mask.nii.gz").affine

    def save_sample(name, region, most):
        write_image(tmp_path / name, sample(region, most).astype(np.uint8), affine)
        return tmp_path / name

    table = "-fslgrad", scan / "dwi.bvec", scan / "dwi.bval"
    inside = "-mask", save_sample("inside.nii", image(out / "mask.nii.gz"), 30_000)
    mrtrix("dwi2tensor", scan / "dwi.nii.gz", tmp_path / "tensor.nii", *table, *inside)
    metrics = "-fa", tmp_path / "fa.nii", "-vector", tmp_path / "axis.nii", "-modulate", "none"
    mrtrix("tensor2metric", tmp_path / "tensor.nii", *metrics, *inside)
    fa, axis = image(tmp_path / "fa.nii"), image(tmp_path / "axis.nii")
    # With 12 directions most of these voxels have two peaks, on either side of the tensor's axis.
    tight, wide = (10, 15) if brain == "brain_12dir" else (5, 8)
    limit = tight if method == "refined" else wide

    assert np.count_nonzero(fa > 0.55) > 500
    assert np.median(degrees_between(peaks(out)[..., 0, :], axis)[fa > 0.55]) < limit
    assert np.mean(image(out / "count.nii.gz")[fa > 0.4] == 0) < 0.05

    high, fod = save_sample("high.nii", fa > 0.55, 1000), tmp_path / "fod.nii"
    fod.write_bytes(gzip.decompress((out / "fod.nii.gz").read_bytes()))
    mrtrix("sh2peaks", fod, tmp_path / "maxima.nii", "-num", 1, "-mask", high)
    maxima = np.nan_to_num(image(tmp_path / "maxima.nii"))
    assert np.median(degrees_between(maxima, axis)[image(high) > 0]) < wide

    mrtrix("tckgen", fod, tmp_path / "tracks.tck", "-seed_image", high, "-select", 100)
    tracks = nib.streamlines.load(tmp_path / "tracks.tck").streamlines
    lengths = [np.linalg.norm(np.diff(track, axis=0), axis=1).sum() for track in tracks]
    assert len(tracks) == 100 and np.median(lengths) > 30


def test_fibercup_needs_no_options(data, tmp_path):
    """Its strands are mostly single, with a few crossings, at a very low FA."""
    fit(data / "fibercup" / "acq-1_b-1500.nii.gz", tmp_path)
    strands, counts = image(data / "fibercup" / "wm.nii.gz") > 0, image(tmp_path / "count.nii.gz")
    assert image(tmp_path / "mask.nii.gz")[strands].mean() > 0.95
    empty, one, two, three = np.bincount(counts[strands], minlength=4) / strands.sum()
    assert empty < 0.1 and one > 0.65 and 0.05 < two < 0.3 and three < 0.02
    assert np.mean(counts[~strands] > 0) < 0.15


@pytest.mark.parametrize("method", METHODS)
def test_sh2amp_gives_our_amplitudes(mrtrix, tmp_path, method):
    """In fractions, ours are also the closed form: a lobe for each weighted direction."""
    stored = storage.reorient(small_phantom(), "oblique")
    options = "--fod-units=fractions" if method == "refined" else f"--method={method}"
    fit(storage.save_phantom(stored, tmp_path / "dwi.nii"), tmp_path / "out", options)
    axes, fod = np.array(half_sphere(40)), tmp_path / "out" / "fod.nii.gz"
    np.savetxt(tmp_path / "axes.txt", axes)
    mrtrix("sh2amp", fod, tmp_path / "axes.txt", tmp_path / "amplitudes.nii")
    theirs = image(tmp_path / "amplitudes.nii")
    np.testing.assert_allclose(image(fod) @ sh_basis(axes, 8).T, theirs, atol=1e-5)

    saved = load_coefficients(tmp_path / "out" / "coefficients.npz")
    series = np.zeros(9)
    series[::2] = APODISATION * (2 * np.arange(0, 9, 2) + 1) / (4 * np.pi)
    fitted = saved.coefficients
    lobes = np.polynomial.legendre.legval(fitted.directions @ axes.T, series)
    sums = np.zeros((len(fitted), len(axes)))
    np.add.at(
        sums, np.repeat(np.arange(len(fitted)), fitted.counts), fitted.weights[:, None] * lobes
    )
    np.testing.assert_allclose(gather(theirs, saved.mask), sums, atol=2e-3)


def test_ventricles_have_no_peaks(data, tmp_path):
    fit(data / "brain_12dir" / "dwi.nii.gz", tmp_path)
    fluid = ndimage.binary_erosion(image(tmp_path / "csf.nii.gz") > 0.8)
    assert fluid.sum() > 3000
    assert np.mean(image(tmp_path / "count.nii.gz")[fluid] > 0) < 0.1


def test_a_noisy_short_scan_with_negative_values_is_not_taken_for_magnitudes(data):
    stem = data / "rescans" / "12dir" / "scan0"
    scan, tables = nib.load(f"{stem}.nii.gz"), map(np.loadtxt, (f"{stem}.bval", f"{stem}.bvec"))
    noisy = scan.get_fdata() + np.random.default_rng(1).normal(0, 400, scan.shape)
    result = pydra_fodl0.fit(noisy, *tables, affine=scan.affine, frame="fsl")
    assert result.response.axial[0] == pytest.approx(1.4e-3, rel=0.2)
