"""Fanning kernels and the lobes of the FOD, against quadrature, DIPY and MRtrix."""

import math
from dataclasses import replace

import numpy as np
import pytest
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier
from scipy.spatial.transform import Rotation

from pydra_fodl0 import Settings
from pydra_fodl0.evaluation import signals
from pydra_fodl0.evaluation.phantoms import bundle_phantom
from pydra_fodl0.io.images import read_image, write_image
from pydra_fodl0.io.read.arrays import prepare_voxels
from pydra_fodl0.model.coefficients import Lobes, sum_by_voxel
from pydra_fodl0.model.fit import fit_voxels
from pydra_fodl0.model.harmonics import fod_harmonics
from pydra_fodl0.model.prediction import predict_lobes
from pydra_fodl0.model.refined.fitter import Fitter, make_objective
from pydra_fodl0.model.refined.posterior import best_models, read_lobes
from pydra_fodl0.model.signal.dictionary import build_dictionary
from pydra_fodl0.model.signal.response import Response, Tissue
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.sphere import half_sphere
from pydra_fodl0.model.signal.voxels import gather, scatter

TENSOR = signals.tensor(1.7e-3, 0.3e-3)
RESPONSE = Response(2000, 1.7e-3, 0.3e-3, 1.0)
SCHEME = Scheme(np.full(60, 2000.0), half_sphere(60))
DICTIONARY, TISSUE = (
    build_dictionary(SCHEME, RESPONSE, 3e-3, 200),
    Tissue((2000,), (0.8e-3,), anisotropy_sd=0.04),
)


def amplitudes(fod, directions):
    lmax = round((math.sqrt(8 * fod.shape[-1] + 1) - 3) / 2)
    return fod @ real_sh_tournier(lmax, *cart2sphere(*directions.T)[1:], legacy=False)[0].T


def one_lobe(spread=0.0, fan=0.0, doubt=0.0):
    """Along z, fanning towards x, of density one."""
    vectors = np.float32([[0, 0, 1]]), np.float32([[fan, 0, 0]])
    spreads, doubts, ones = np.float32([[spread], [doubt], [1]])
    return Lobes(
        np.int32([1]), vectors[0], spreads, vectors[1], doubts, ones, ones, np.zeros((1, 2))
    )


def fan_signal(frames, deviation):
    """The response averaged over sines that are Gaussian in the plane of a frame's first rows."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    sines = np.clip(deviation * nodes, -1, 1)
    axes = np.sqrt(1 - sines**2)[:, None] * frames[:, None, 0] + sines[:, None] * frames[:, None, 1]
    each = RESPONSE.signal(2000, axes @ SCHEME.directions.T)
    return np.einsum("k,vkm->vm", weights / weights.sum(), each)


@pytest.fixture(scope="module")
def fitted(prepare):
    phantom = bundle_phantom(kernel=TENSOR)
    voxels, _ = prepare(phantom)
    return phantom, voxels, fit_voxels(voxels, Settings())


def test_the_closed_form_is_the_average_over_the_fan():
    exact = fan_signal(np.array([[[0, 0, 1.0], [1, 0, 0]]]), 0.3)
    found = predict_lobes(one_lobe(fan=0.3), DICTIONARY, TISSUE, SCHEME.bvals, SCHEME.directions)
    unfanned = RESPONSE.signal(2000, SCHEME.directions[:, 2])
    assert np.abs(found - exact).max() < 0.1 * np.abs(unfanned - exact).max()


def test_a_fan_is_one_fibre_with_its_width_and_plane():
    frames = Rotation.random(200, rng=1).as_matrix()
    signal = signals.add_rician_noise(fan_signal(frames, 0.3), 0.01, np.random.default_rng(0))
    fitter = Fitter(DICTIONARY, TISSUE)
    models = fitter.fit(make_objective(TISSUE, 4.0), signal, np.full(200, 0.01, np.float32))
    assert np.mean(best_models(models).counts == 1) > 0.95
    models.heads[:, 2:, 3] = np.inf
    fans = read_lobes(models, 2, TISSUE).fans
    assert np.median(np.linalg.norm(fans, axis=1)) == pytest.approx(0.3, abs=0.03)
    assert np.median(np.abs(np.sum(fans * frames[:, 1], axis=1))) == pytest.approx(0.3, abs=0.03)


def test_lobes_repeat_bit_for_bit_wherever_their_arrays_lie():
    """It takes NumPy 1.26 and AVX-512 to fail, so CI runs it with the oldest libraries too."""
    signal = fan_signal(Rotation.random(1000, random_state=1).as_matrix(), 0.3)
    fitter = Fitter(DICTIONARY, TISSUE)
    models = fitter.fit(make_objective(TISSUE, 4.0), signal, np.full(1000, 0.01, np.float32))
    fans, kept = set(), []
    for size in range(300, 1000):
        kept.append(
            read_lobes(models.rows(slice(size)), 2, TISSUE)
        )  # so that the next lie elsewhere
        fans.add(kept[-1].fans[:200].tobytes())
    assert len(fans) == 1


@pytest.mark.parametrize("lmax", [4, 8, 16])
def test_a_lobe_holds_its_density_and_rings_under_the_trackers_cutoff(fitted, lmax):
    none = replace(fitted[2].coefficients, counts=np.int32([0]), lobes=one_lobe())
    fod, directions = fod_harmonics(none, lmax)[0], half_sphere(3000)
    values = amplitudes(fod, directions)
    assert 4 * np.pi * values.mean() == pytest.approx(1, abs=0.01)
    assert directions[values.argmax(), 2] ** 2 > 0.995
    assert values[np.abs(directions[:, 2]) < np.cos(np.radians(320 / lmax))].max() < 0.1


def test_a_lobe_is_as_wide_as_its_fan_and_its_doubt(fitted):
    probes = np.array([[0, 0, 1], [0.5, 0, 0.866], [0, 0.5, 0.866]])
    sharp, fanned, doubtful = (
        amplitudes(
            fod_harmonics(replace(fitted[2].coefficients, counts=[0], lobes=lobe), 8), probes
        )[0]
        for lobe in (one_lobe(), one_lobe(fan=0.3), one_lobe(doubt=0.06))
    )
    assert fanned[1] > sharp[1] + 0.15 and fanned[2] < sharp[2] + 0.02
    assert doubtful[1] == pytest.approx(doubtful[2], abs=1e-3) and doubtful[1] > sharp[1] + 0.1
    assert max(fanned[0], doubtful[0]) < 0.8 * sharp[0]


def test_mrtrix_finds_our_densities_in_the_fod(fitted, mrtrix, tmp_path):
    phantom, voxels, fit = fitted
    write_image(
        tmp_path / "fod.nii",
        scatter(fod_harmonics(fit.coefficients, 8), voxels.mask),
        voxels.affine,
    )
    mrtrix("fod2fixel", tmp_path / "fod.nii", tmp_path / "fixels", "-afd", "afd.mif")
    mrtrix("fixel2voxel", tmp_path / "fixels/afd.mif", "sum", tmp_path / "afd.nii")
    fibrous = gather(phantom.counts > 0, voxels.mask)
    afd = gather(read_image(tmp_path / "afd.nii")[0].squeeze(), voxels.mask)[fibrous]
    densities = fit.peaks.densities.sum(axis=1)[fibrous]
    assert np.median(densities) == pytest.approx(1, abs=0.05)
    found = densities > 0
    assert found.mean() > 0.995
    assert np.median(afd[found] / densities[found]) == pytest.approx(1.05, abs=0.1)


def test_the_fixed_lobes_integrate_to_the_fractions(fitted):
    fit = fitted[2]
    integrals = np.sqrt(4 * np.pi) * fod_harmonics(fit.coefficients, 8, "fractions")[:, 0]
    np.testing.assert_allclose(integrals, fit.peaks.fractions.sum(axis=1), atol=1e-5)


def test_density_is_free_of_gain_and_bias_and_falls_with_the_fibres_signal(prepare):
    phantom = bundle_phantom((28, 28, 10), kernel=TENSOR, snr=40, bias=2)
    plain = bundle_phantom((28, 28, 10), kernel=TENSOR, snr=40)
    lesion = (phantom.counts == 1) & (np.indices(phantom.csf.shape)[2] % 5 == 2)
    fluid = 2 * phantom.data[lesion][:, :1] * np.exp(-3e-3 * phantom.bvals)
    phantom.data[lesion] = 0.7 * phantom.data[lesion] + 0.3 * fluid
    voxels, _ = prepare(replace(phantom, data=3 * phantom.data))
    second, first = (
        scatter(fit_voxels(each, Settings(), response=RESPONSE).peaks.densities.sum(1), each.mask)
        for each in (voxels, prepare(plain)[0])
    )
    assert second[lesion].mean() / first[lesion].mean() == pytest.approx(0.7, abs=0.05)
    for half in np.split(np.arange(28), 2):
        healthy = (~lesion & (phantom.counts > 0))[half]
        assert second[half][healthy].mean() / first[half][healthy].mean() == pytest.approx(
            1, abs=0.05
        )


def test_four_bundles_that_cross_leave_no_hole():
    axes = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
    places = np.moveaxis(np.indices((15, 15, 15)), 0, -1) - 7
    inside = np.sum(places**2, axis=-1)[..., None] - (places @ axes.T) ** 2 < 2.2**2
    shares = inside / np.maximum(inside.sum(axis=-1, keepdims=True), 1)
    grey = 1.0 * ~inside.any(axis=-1)
    bvals, bvecs = signals.shelled_table({3000: 60})
    clean = shares @ RESPONSE.signal(bvals, axes @ bvecs.T) + grey[..., None] * np.exp(
        -bvals * TISSUE.grey
    )
    data = signals.add_rician_noise(clean, 0.04, np.random.default_rng(0))
    voxels, _ = prepare_voxels(data, bvals, bvecs, affine=np.eye(4), frame="world", mask=grey >= 0)
    fit, crowded = fit_voxels(voxels, Settings()), gather(inside.all(axis=-1), voxels.mask)
    assert crowded.sum() > 20 and fit.peaks.counts.max() == 3
    assert np.mean(amplitudes(fod_harmonics(fit.coefficients, 8)[crowded], axes) > 0.2) > 0.5
    lobes = fit.coefficients.lobes
    assert (
        np.median(sum_by_voxel(lobes.densities, lobes.counts)[gather(grey, voxels.mask) > 0]) < 0.02
    )
