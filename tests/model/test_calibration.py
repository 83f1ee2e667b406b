"""The response, CSF, grey matter and the noise level, against what was simulated."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats

from pydra_fodl0 import InputError
from pydra_fodl0.evaluation import signals
from pydra_fodl0.evaluation.phantoms import GREY_DIFFUSIVITY, S0, bundle_phantom, simulate
from pydra_fodl0.evaluation.tissue import Tissue, draw_voxels, shuffle_into_volume
from pydra_fodl0.model.calibration.csf import FREE_WATER, estimate_csf
from pydra_fodl0.model.calibration.estimation import calibrate_response
from pydra_fodl0.model.calibration.grey import estimate_grey
from pydra_fodl0.model.calibration.learning import learn_priors
from pydra_fodl0.model.calibration.noise import Noise, estimate_noise
from pydra_fodl0.model.calibration.response import (
    Response,
    check_response,
    fit_response,
)
from pydra_fodl0.model.signal.dictionary import build_dictionary
from pydra_fodl0.model.signal.rician import rician_amplitude, rician_mean, variance_share
from pydra_fodl0.model.signal.scheme import group_shells
from pydra_fodl0.model.signal.voxels import gather

TENSOR = signals.tensor(1.7e-3, 0.3e-3)


def dictionary_of(voxels):
    return build_dictionary(voxels.scheme, calibrate_response(voxels)[0], FREE_WATER, 200)


def with_noise(phantom, noise):
    return replace(phantom, data=np.hypot(phantom.data + noise[0], noise[1]).astype(np.float32))


def test_the_rician_moments_match_scipy():
    amplitudes = np.linspace(0, 8, 33)
    mean, variance = stats.rice.stats(amplitudes / 2, scale=2)
    np.testing.assert_allclose(rician_mean(amplitudes, 2.0), mean, rtol=1.5e-3)
    np.testing.assert_allclose(4 * variance_share(amplitudes, 2.0), variance, rtol=0.015)
    np.testing.assert_allclose(rician_amplitude(mean[2:], 2.0), amplitudes[2:], atol=0.03)


def test_wandering_b_values_form_shells_and_a_continuum_forms_bands():
    assert group_shells(np.array([2995, 1005, 990, 2010, 3020, 1985.0])).tolist() == [
        2,
        0,
        0,
        1,
        2,
        1,
    ]
    bvals = np.linspace(500, 3000, 60)
    bands = group_shells(bvals)
    assert np.all(np.diff(bands) >= 0)
    assert all(np.ptp(bvals[bands == n]) < 0.3 * bvals[bands == n].mean() for n in set(bands))


def test_the_response_is_not_flattened_by_the_noise_floor(prepare):
    tissue = shuffle_into_volume([draw_voxels(343, [1], seed=1)])[0]
    table = signals.shelled_table({1000: 30, 3000: 30}, n_b0=8)
    voxels, _ = prepare(simulate(tissue, table, kernel=TENSOR, snr=20))
    response = fit_response(voxels.signal, voxels.s0, voxels.scheme)
    np.testing.assert_allclose(response.axial, 1.7e-3, rtol=0.05)
    np.testing.assert_allclose(response.radial, 0.3e-3, rtol=0.06)
    assert response.s0 == pytest.approx(S0, rel=0.01)


@pytest.mark.parametrize("method, count", [("l2l0", 300), ("refined", 115)])
def test_dark_noisy_voxels_stay_out_of_the_response(prepare, method, count):
    phantom = bundle_phantom((24, 24, 10), kernel=TENSOR)
    rng = np.random.default_rng(0)
    dark = rng.uniform(size=phantom.csf.shape) < 0.1
    phantom.data[dark] = rng.rayleigh(40, phantom.data[dark].shape) + 80 * (phantom.bvals == 0)
    voxels, truth = prepare(phantom)
    response, chosen, warnings = calibrate_response(voxels, method)
    assert (len(chosen), warnings) == (count, [])
    assert not gather(dark, voxels.mask)[chosen].any()
    assert np.mean(truth[chosen].any(axis=2).sum(axis=1) == 1) > 0.98
    assert response.axial[0] == pytest.approx(1.7e-3, rel=0.08)


def test_noise_does_not_sharpen_the_response(prepare):
    phantom = bundle_phantom((40, 40, 16), signals.shelled_table({1000: 30}), kernel=TENSOR, snr=12)
    voxels, _ = prepare(phantom)
    by_fa, ours = (calibrate_response(voxels, method)[0] for method in ("l2l0", "refined"))
    assert by_fa.radial[0] < 0.7 * 0.3e-3
    assert ours.radial[0] == pytest.approx(0.3e-3, rel=0.15)
    assert ours.axial[0] == pytest.approx(1.7e-3, rel=0.06)


def test_a_small_crop_does_not_blunt_the_response(prepare):
    fibres = np.zeros((10, 10, 10, 3, 3))
    fibres[..., 0, 0] = fibres[..., 1, 1] = 0.5
    fibres[:, :3, :3, 0, 0], fibres[:, :3, :3, 1, 1] = 1, 0
    empty = np.zeros(fibres.shape[:3])
    voxels, _ = prepare(simulate(Tissue(fibres, empty, empty), kernel=TENSOR))
    by_fa, ours = (calibrate_response(voxels, method)[0] for method in ("l2l0", "refined"))
    assert by_fa.axial[0] < 0.8 * 1.7e-3
    assert ours.axial[0] == pytest.approx(1.7e-3, rel=0.06)


@pytest.mark.parametrize("method", ["l2l0", "refined"])
def test_a_few_fibres_among_grey_matter_give_the_response(prepare, method):
    groups = [draw_voxels(330, [1]), draw_voxels(3000, grey=1.0)]
    voxels, _ = prepare(simulate(shuffle_into_volume(groups)[0], kernel=signals.tensor(2e-3, 3e-4)))
    assert calibrate_response(voxels, method)[0].axial[0] == pytest.approx(2e-3, rel=0.1)


def test_a_small_mask_gives_a_warning(prepare):
    _, chosen, warnings = calibrate_response(prepare(bundle_phantom((10, 10, 3)))[0])
    assert 0 < len(chosen) <= 100
    assert f"rests on {len(chosen)} of the usual 300" in warnings[0]


def test_a_response_for_other_shells_gives_a_warning(prepare):
    scheme = prepare(bundle_phantom((8, 8, 3)))[0].scheme
    assert check_response(Response(1990, 1.7e-3, 0.3e-3, 1), scheme) == []
    assert "extrapolated to b = 2000" in check_response(Response(1000, 1.7e-3, 3e-4, 1), scheme)[0]


@pytest.mark.parametrize(
    "axial, radial", [(1.7, 0.3), (3e-4, 17e-4), (np.nan, 3e-4), (1e-3, -1e-4)]
)
def test_an_impossible_response_is_refused(axial, radial):
    with pytest.raises(InputError, match="radial < axial"):
        Response(1000, axial, radial, 1)


def test_the_ventricle_is_found_and_its_diffusivity_measured(prepare):
    phantom = bundle_phantom((28, 28, 10), signals.shelled_table({1000: 30}, n_b0=4), snr=math.inf)
    phantom.data[phantom.csf == 1] = 2 * S0 * np.exp(-2.4e-3 * phantom.bvals)
    noise = np.random.default_rng(0).normal(0, 40, (2, *phantom.data.shape))
    voxels, _ = prepare(with_noise(phantom, noise))
    diffusivity, chosen, warnings = estimate_csf(voxels)
    assert gather(phantom.csf, voxels.mask)[chosen].min() == 1
    assert diffusivity == pytest.approx(2.4e-3, rel=0.03)
    assert warnings == []


def test_csf_under_the_noise_floor_is_free_water(prepare):
    phantom = bundle_phantom(table=signals.shelled_table({3000: 30}))
    voxels, _ = prepare(phantom)
    region = gather(phantom.csf == 1, voxels.mask)
    diffusivity, chosen, _ = estimate_csf(voxels, region)
    assert (diffusivity, len(chosen)) == (FREE_WATER, region.sum())


def test_no_csf_gives_the_default_and_says_so(prepare):
    groups = [draw_voxels(500, [1]), draw_voxels(500, grey=1.0)]
    voxels, _ = prepare(simulate(shuffle_into_volume(groups)[0]))
    diffusivity, chosen, warnings = estimate_csf(voxels)
    assert (diffusivity, len(chosen)) == (FREE_WATER, 0)
    assert "No CSF" in warnings[0]
    assert "no faster than tissue" in estimate_csf(voxels, np.ones(len(voxels), bool))[2][0]


def test_grey_matter_is_measured_on_each_shell(prepare):
    table = signals.shelled_table({1000: 20, 2500: 20})
    phantom = bundle_phantom(table=table, diffusivity=0.7)
    voxels, _ = prepare(phantom)
    grey = estimate_grey(voxels, dictionary_of(voxels), np.full(len(voxels), phantom.sigma))
    np.testing.assert_allclose(grey.grey, 0.7 * GREY_DIFFUSIVITY, rtol=0.06)


@pytest.mark.parametrize("directions", [15, 60])
def test_the_noise_map_follows_a_noise_level_that_varies(prepare, directions):
    table = signals.shelled_table({2000: directions})
    phantom = bundle_phantom((24, 24, 10), table, snr=math.inf, bias=2)
    x, y, _ = np.indices(phantom.csf.shape)
    sigma = 25 + 30 * np.exp(-((x - 9) ** 2 + (y - 13) ** 2) / 120)
    noise = sigma[..., None] * np.random.default_rng(1).normal(size=(2, *phantom.data.shape))
    voxels, _ = prepare(with_noise(phantom, noise))
    ratio = estimate_noise(voxels, dictionary_of(voxels)).sigma / gather(sigma, voxels.mask)
    assert np.quantile(np.abs(ratio - 1), 0.9) < 0.17


@pytest.mark.parametrize("blur, low, high", [(0, 0, 0.03), (0.7, 0.25, 0.5)])
def test_error_that_neighbours_share_is_measured(prepare, blur, low, high):
    phantom = bundle_phantom(snr=math.inf)
    noise = np.random.default_rng(2).normal(size=(2, *phantom.data.shape))
    noise = ndimage.gaussian_filter(noise, (0, blur, blur, blur, 0), mode="wrap")
    voxels, _ = prepare(with_noise(phantom, 40 * noise / noise.std()))
    priors = learn_priors(voxels, dictionary_of(voxels), Noise(np.full(len(voxels), 40.0)))
    assert low <= priors.correlation <= high
    assert priors.is_coherent
