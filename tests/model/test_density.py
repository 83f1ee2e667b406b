"""Fibre density in simulated disease: linear in the fibre, and blind to what is far away."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import pydra_fodl0
from pydra_fodl0.evaluation import signals
from pydra_fodl0.io.read.arrays import prepare_voxels
from pydra_fodl0.model.fit import fit_voxels
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.voxels import gather

SHAPE, AFFINE = (36, 36, 14), np.diag([3.0, 3, 3, 1])
X, Y, Z = np.indices(SHAPE)
WHITE, CROSSING = (Y > 5) & (Y < 30), (Y > 5) & (Y < 30) & (X >= 18)
BVALS, BVECS = signals.shelled_table({1000: 30}, n_b0=2)
FIBRE = Response(1000, 1.7e-3, 0.3e-3, 1.0)
GLIA, FLUID = 1.3 * np.exp(-0.75e-3 * BVALS), 2.5 * np.exp(-3e-3 * BVALS)


def scan(seed, first=1.0, second=1.0, filler=GLIA):
    """A bundle along x, crossed in half its length by one along z, with so much of each left."""
    shares = (WHITE - CROSSING / 2) * first, CROSSING / 2 * second
    clean = sum(
        s[..., None] * FIBRE.signal(BVALS, BVECS[:, a]) for s, a in zip(shares, (0, 2), strict=True)
    )
    clean += (WHITE - sum(shares))[..., None] * filler
    clean += (~WHITE)[..., None] * np.where((Y < 34)[..., None], GLIA, FLUID)
    clean *= np.exp(((X - 18) / 30) ** 2 + Y / 90)[..., None]
    return 1000 * signals.add_rician_noise(clean, 0.045, np.random.default_rng(seed))


def fit(data, mask=X >= 0, **options):
    return pydra_fodl0.fit(data, BVALS, BVECS, affine=AFFINE, frame="world", mask=mask, **options)


@pytest.fixture(scope="module")
def control():
    return fit(scan(0))


def ratio(patient, control, where):
    return patient.total_density[where].mean() / control.total_density[where].mean()


def test_typical_white_matter_reads_one_and_the_peaks_hold_the_fods_integral(control):
    assert np.median(control.total_density[WHITE]) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(
        np.sqrt(4 * np.pi) * control.fod[..., 0], control.total_density, atol=1e-5
    )
    assert np.median(control.density.sum(-1)[WHITE] / control.total_density[WHITE]) > 0.99


@pytest.mark.parametrize("left, filler", [(0.75, GLIA), (0.5, GLIA), (0.25, GLIA), (0.5, FLUID)])
def test_small_lesions_read_what_is_left(control, left, filler):
    spots = WHITE & (X % 9 > 5) & (Y % 8 < 3) & (Z % 7 > 3)
    share = np.where(spots, left, 1)
    patient = fit(scan(1, share, share, filler), response=control.response)
    assert ratio(patient, control, spots) == pytest.approx(left, abs=0.06)
    healthy = WHITE & ~ndimage.binary_dilation(spots)
    assert ratio(patient, control, healthy) == pytest.approx(1, abs=0.02)


def test_a_thinned_tract_leaves_the_one_across_it_alone(control):
    patient = fit(scan(2, second=0.7), response=control.response)
    for axis, truth in (0, 1), (2, 0.7):
        after, before = (
            (one.density * (np.abs(one.peaks).argmax(-1) == axis))[CROSSING].sum()
            for one in (patient, control)
        )
        assert after / before == pytest.approx(truth, abs=0.05)


def test_a_large_infarct_does_not_pass_for_bias(control):
    data, distance = scan(3), np.hypot(X - 8, Y - 14)
    s0 = data[distance < 8][:, :1]
    data[distance < 8] = 1.3 * s0 * (data[distance < 8] / s0) ** 0.6
    beside = WHITE & (distance > 10) & (distance < 14)
    assert ratio(fit(data, response=control.response), control, beside) == pytest.approx(
        1, abs=0.03
    )


@pytest.mark.parametrize(
    "mask, most", [(X + Y + Z > 0, 0.002), (X < 20, 0.04)], ids=["voxel", "half"]
)
def test_the_mask_hardly_moves_density(control, mask, most):
    other, inner = fit(scan(0), mask, response=control.response), WHITE & (X < 17) & (X + Z > 5)
    assert (
        np.quantile(np.abs(other.total_density[inner] / control.total_density[inner] - 1), 0.95)
        < most
    )


def test_a_scans_own_response_repeats_its_fit(control):
    again = fit(scan(0), response=control.response)
    np.testing.assert_array_equal(again.density, control.density)
    assert again.response.tissue == control.response.tissue


def test_a_response_without_tissue_is_not_scaled_to_the_patient():
    patient = fit(scan(4, 0.7, 0.7), response=FIBRE)
    assert np.median(patient.total_density[WHITE]) == pytest.approx(0.7, abs=0.06)
    assert patient.response.tissue.unit == 1
    assert "response-without-tissue" in [finding.code for finding in patient.findings]


def test_a_missing_measurement_has_no_say_in_its_voxel(control):
    voxels, _ = prepare_voxels(scan(0), BVALS, BVECS, affine=AFFINE, frame="world", mask=X >= 0)
    region = gather(WHITE & (Z == 7), voxels.mask)
    missing = region[:, None] & (np.arange(30) % 4 == 0)
    spoilt = replace(
        voxels, signal=np.where(missing, 0, voxels.signal[:]), missing=np.packbits(missing, 1)
    )
    found = fit_voxels(spoilt, pydra_fodl0.Settings(spatial=False), response=control.response)
    assert np.median(found.peaks.densities[region].sum(1)) == pytest.approx(1, abs=0.05)
    assert np.median(found.coefficients.nmse[region]) < 0.02


def test_a_gap_over_all_the_single_fibres_leaves_the_response_and_the_rest_alone(control):
    data = scan(0)
    data[:20, :, :, 5::5] = 0
    found, beyond = fit(data), CROSSING & (X > 22)
    assert "missing" in " ".join(finding.code for finding in found.findings)
    np.testing.assert_allclose(found.response.axial, control.response.axial, rtol=0.03)
    ratio = found.total_density[beyond].sum() / control.total_density[beyond].sum()
    assert ratio == pytest.approx(1, abs=0.02)


def test_weak_evidence_gives_a_broad_fod_and_not_an_empty_one(control):
    rng, few = np.random.default_rng(5), np.r_[0, np.flatnonzero(BVALS)[::4]]
    noisy = signals.add_rician_noise(scan(5)[..., few], 150, rng)
    options = {"affine": AFFINE, "frame": "world", "mask": X >= 0, "response": control.response}
    weak, single = pydra_fodl0.fit(noisy, BVALS[few], BVECS[few], **options), WHITE & ~CROSSING
    assert np.mean(weak.total_density[single] > 0.3) > 0.95
    assert np.median(weak.uncertainty[single, 0]) > 1.5 * np.median(control.uncertainty[single, 0])
