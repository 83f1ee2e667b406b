"""The refined method against simulated truth. The study's tests hold it to its targets."""

import math
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import pydra_fodl0
from pydra_fodl0 import InputError, Settings
from pydra_fodl0.evaluation import signals
from pydra_fodl0.evaluation.phantoms import bundle_phantom, simulate, unrelated_phantom
from pydra_fodl0.evaluation.scores import score
from pydra_fodl0.evaluation.tissue import Tissue, draw_voxels, shuffle_into_volume
from pydra_fodl0.model.coefficients import concatenate
from pydra_fodl0.model.fit import fit_voxels
from pydra_fodl0.model.reconstruct import reconstruct
from pydra_fodl0.model.refined.spatial.neighbours import make_grid, neighbours_mean
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.voxels import gather
from tests.command import degrees_between

TENSOR = signals.tensor(1.7e-3, 0.3e-3)
RESPONSE = Response(2000, 1.7e-3, 0.3e-3, 1.0)


@pytest.mark.parametrize(
    "table",
    [
        signals.shelled_table({2000: 30}),
        signals.shelled_table({1000: 20, 2000: 20, 3000: 20}),
        signals.unshelled_table(60),
    ],
    ids=["one shell", "three shells", "no shells"],
)
def test_noise_free_voxels_are_recovered_off_the_grid(prepare, table):
    voxels, truth = prepare(unrelated_phantom(300, table, snr=math.inf, kernel=TENSOR))
    fit = fit_voxels(voxels, Settings())
    scores = score(fit.peaks.vectors, truth)
    assert scores.success > 96
    assert scores.angular_error < 0.5
    assert scores.empty == 100
    assert np.mean(np.abs(fit.coefficients.total - 1) < 0.03) > 0.99


def test_partial_volumes_get_their_fractions(prepare):
    groups = [
        draw_voxels(500, [0.7, 0.3], angles=70, grey=0.25, csf=0.15),
        draw_voxels(500, grey=1.0),
    ]
    table = signals.shelled_table({1000: 30, 2500: 30}, n_b0=6)
    voxels, truth = prepare(simulate(shuffle_into_volume(groups)[0], table, snr=100, kernel=TENSOR))
    fit, mixed = fit_voxels(voxels, Settings(), response=RESPONSE), truth.any(axis=(1, 2))
    np.testing.assert_allclose(fit.peaks.fractions[mixed].mean(axis=0), [0.42, 0.18, 0], atol=0.02)
    assert fit.coefficients.grey[mixed].mean() == pytest.approx(0.25, abs=0.04)
    assert fit.coefficients.csf[mixed].mean() == pytest.approx(0.15, abs=0.03)


def test_restricted_isotropic_tissue_gets_no_fibres(prepare):
    phantom = bundle_phantom((24, 24, 8), kernel=TENSOR)
    lesion = (phantom.grey == 1) & (np.indices(phantom.grey.shape)[1] > 19)
    clean = np.broadcast_to(1000 * np.exp(-0.35e-3 * phantom.bvals), phantom.data[lesion].shape)
    phantom.data[lesion] = signals.add_rician_noise(clean, 40, np.random.default_rng(0))
    voxels, _ = prepare(phantom)
    fit = fit_voxels(voxels, Settings())
    assert np.mean(fit.peaks.counts[gather(lesion, voxels.mask)] == 0) > 0.95
    assert fit.coefficients.total.max() <= 1.001


def test_noise_that_neighbours_share_is_not_taken_for_fibres(prepare):
    """Interpolation leaves such noise, and the false fibres of neighbours then agree."""
    phantom = bundle_phantom((24, 24, 8), signals.shelled_table({1000: 20}), snr=math.inf)
    noise = np.random.default_rng(3).standard_normal((2, *phantom.data.shape))
    noise = ndimage.gaussian_filter(noise, (0, 1, 1, 1, 0), mode="wrap")
    real, imaginary = 50 * noise / noise.std()
    voxels, truth = prepare(replace(phantom, data=np.hypot(phantom.data + real, imaginary)))
    fit, counts = fit_voxels(voxels, Settings()), truth.any(axis=2).sum(axis=1)
    assert fit.priors.correlation > 0.5
    assert np.mean(fit.peaks.counts[counts == 0] > 0) < 0.12
    assert np.mean(fit.peaks.counts[counts == 2] == 2) > 0.95


def test_a_quiet_scans_cones_allow_for_what_the_model_cannot_resolve(prepare):
    """A minor bundle 15 degrees off pulls the peak aside, however little noise there is."""
    fibres, empty = np.zeros((10, 10, 5, 3, 3)), np.zeros((10, 10, 5))
    fibres[..., 0, :], fibres[..., 1, :] = (0.8, 0, 0), (0.193, 0.052, 0)
    table = signals.shelled_table({2000: 60})
    peaks = fit_voxels(
        prepare(simulate(Tissue(fibres, empty, empty), table, snr=50))[0], Settings()
    ).peaks
    errors = degrees_between(peaks.vectors[:, 0], np.array([1, 0, 0]))
    assert np.mean(errors < peaks.cones[:, 0]) > 0.95
    assert np.median(peaks.cones[:, 0]) < 2 * np.median(errors)


def test_the_edge_between_two_bundles_stays_sharp(prepare):
    fibres = np.zeros((12, 12, 6, 3, 3))
    fibres[:6, ..., 0, :], fibres[6:, ..., 0, :] = (0, 1, 0), (0, 0.7071, 0.7071)
    empty = np.zeros(fibres.shape[:3])
    voxels, truth = prepare(simulate(Tissue(fibres, empty, empty), kernel=TENSOR))
    edge = np.isin(voxels.positions[:, 0], (5, 6))
    alone, together = (
        score(fit_voxels(voxels, Settings(spatial=on)).peaks.vectors[edge], truth[edge])
        for on in (False, True)
    )
    assert together.success > 98
    assert together.angular_error < 0.6 * alone.angular_error


def test_distant_slices_of_thick_voxels_count_for_little():
    positions = np.argwhere(np.ones((3, 3, 3)))[:, ::-1]
    is_in_plane = 1.0 * (positions[:, 2:] == 1)
    shares = [
        neighbours_mean(make_grid(positions, np.diag([1.0, 1, thickness, 1])), [13], is_in_plane)
        for thickness in (1, 5)
    ]
    assert shares[0] < 0.5 and shares[1] > 0.85


def test_a_thin_bundle_is_followed_into_its_faint_voxels(prepare):
    shares = np.zeros((16, 16, 12))
    shares[:, 2::5, 2::4], shares[:, 3::5, 2::4], shares[:, 1::5, 2::4] = 1, 0.25, 0.25
    fibres = np.zeros((*shares.shape, 3, 3))
    fibres[..., 0, 0] = shares
    tissue, table = Tissue(fibres, 1 - shares, 0 * shares), signals.shelled_table({2000: 15})
    voxels, truth = prepare(simulate(tissue, table, kernel=TENSOR, snr=20))
    faint = gather(shares < 1, voxels.mask)
    alone, together = (
        score(fit_voxels(voxels, Settings(spatial=on)).peaks.vectors[faint], truth[faint])
        for on in (False, True)
    )
    assert together.success > max(72, alone.success + 8)
    assert together.angular_error < 0.5 * alone.angular_error
    assert together.empty > max(90, alone.empty)


def test_a_crossing_in_heavy_oedema_stays_two_fibres(prepare):
    groups = [
        draw_voxels(400, [1, 1], angles=(60, 90), csf=0.85),
        draw_voxels(600, [1], seed=1),
        draw_voxels(300, csf=1.0),
    ]
    table = signals.shelled_table({2000: 60}, n_b0=3)
    voxels, truth = prepare(simulate(shuffle_into_volume(groups)[0], table, snr=150, kernel=TENSOR))
    wet = truth[:, 1].any(axis=1)
    assert score(fit_voxels(voxels, Settings()).peaks.vectors[wet], truth[wet]).success > 85


@pytest.mark.parametrize("kind", ["magnitude", "real", "corrected"])
def test_any_noise_floor_is_recognised_and_fitted(prepare, kind):
    phantom = bundle_phantom(table=signals.shelled_table({3000: 40}), kernel=TENSOR, snr=math.inf)
    noise = np.random.default_rng(3).normal(0, 60, (2, *phantom.data.shape))
    magnitude = np.hypot(phantom.data + noise[0], noise[1])
    corrected = np.sqrt(np.maximum(magnitude**2 - 2 * 60**2, 0))
    data = {"magnitude": magnitude, "real": phantom.data + noise[0], "corrected": corrected}[kind]
    voxels, truth = prepare(replace(phantom, data=data))
    fit = fit_voxels(voxels, Settings())
    assert fit.priors.floor == {"magnitude": 1, "real": 0, "corrected": 0.3}[kind]
    assert np.median(fit.sigma) == pytest.approx(60, rel=0.15)
    assert fit.response.axial[0] == pytest.approx(1.7e-3, rel=0.12)
    assert score(fit.peaks.vectors, truth).success > 93
    assert fit_voxels(voxels, Settings(noise_kind="magnitude")).priors.floor == 1


def arrays_of(found):
    """Of coefficients and of their lobes."""
    named = vars(found) | {f"lobe {n}": a for n, a in vars(found.lobes or object).items()}
    return {
        name: array
        for name, array in named.items()
        if isinstance(array, np.ndarray) and name != "offsets"
    }


def test_a_scan_with_no_shells_gets_a_smooth_response_and_its_neighbours(prepare):
    voxels, truth = prepare(bundle_phantom(table=signals.unshelled_table(30), kernel=TENSOR))
    fit = fit_voxels(voxels, Settings())
    np.testing.assert_allclose(fit.response.axial, 1.7e-3, rtol=0.15)
    assert fit.priors.is_coherent
    assert score(fit.peaks.vectors, truth).success > 97


def test_crossings_in_a_very_short_scan_do_not_pass_for_noise(prepare):
    groups = [draw_voxels(1300, [1, 1], angles=(45, 90)), draw_voxels(300, [1])]
    groups.append(draw_voxels(100, csf=1.0))
    phantom = simulate(shuffle_into_volume(groups)[0], signals.shelled_table({2000: 10}), snr=25)
    voxels, _ = prepare(phantom)
    assert np.median(fit_voxels(voxels, Settings()).sigma) < 1.5 * phantom.sigma


def test_faint_fibres_near_the_floor_do_not_inflate_the_noise(data):
    stem = data / "fibercup" / "acq-1_b-2000"
    image, mask = nib.load(f"{stem}.nii.gz"), nib.load(stem.with_name("wm.nii.gz")).get_fdata() > 0
    table = np.loadtxt(f"{stem}.bval")[:21], np.loadtxt(f"{stem}.bvec")[:, :21]
    found = pydra_fodl0.fit(
        image.get_fdata()[..., :21], *table, affine=image.affine, frame="fsl", mask=mask
    )
    assert np.mean(found.count[mask] > 0) > 0.7


def test_k_bounds_the_count(prepare):
    voxels, _ = prepare(unrelated_phantom(200))
    assert [fit_voxels(voxels, Settings(k=k)).peaks.counts.max() for k in (1, 2, 5)] == [1, 2, 3]


@pytest.mark.parametrize("sigma", [0.0, 1e-6, 1e9])
def test_an_absurd_noise_level_gives_finite_results(prepare, sigma):
    voxels, _ = prepare(unrelated_phantom(40))
    found = fit_voxels(voxels, Settings(sigma=sigma)).coefficients
    assert all(np.isfinite(array).all() for array in arrays_of(found).values())


@pytest.mark.parametrize(
    "settings",
    [Settings(), Settings(spatial=False), Settings(method="l2l0"), Settings(method="l2l1")],
    ids=["refined", "no spatial", "l2l0", "l2l1"],
)
def test_chunks_and_threads_change_no_bit(prepare, settings):
    voxels, _ = prepare(bundle_phantom((16, 16, 20), air=True, snr=15))
    whole = fit_voxels(voxels, settings)
    done = []
    options = {"threads": 3, "progress": done.append}
    parts = concatenate(
        [
            reconstruct(voxels, whole.dictionary, settings, start=start, stop=stop, **options)
            for start, stop in [(0, 1), (1, 777), (777, 1400), (1400, None)]
        ]
    )
    assert sum(done) == len(voxels)
    np.testing.assert_equal(arrays_of(parts), arrays_of(whole.coefficients))


def test_a_dictionary_for_another_table_is_refused(prepare):
    voxels, _ = prepare(unrelated_phantom(40))
    other, _ = prepare(unrelated_phantom(40, signals.shelled_table({1000: 30})))
    with pytest.raises(InputError, match="another gradient table"):
        reconstruct(voxels, fit_voxels(other, Settings(method="l2l0")).dictionary, Settings())


def test_six_directions_among_crossings_still_find_the_single_fibres(prepare):
    groups = [draw_voxels(300, [1]), draw_voxels(1300, [1, 1], angles=(30, 90), seed=1)]
    table = signals.shelled_table({1000: 6})
    voxels, truth = prepare(simulate(shuffle_into_volume(groups)[0], table))
    peaks, single = fit_voxels(voxels, Settings()).peaks, ~truth[:, 1].any(axis=1)
    assert score(peaks.vectors[single], truth[single]).success > 95
    assert peaks.counts.max() == 1


@pytest.mark.parametrize("snr", [5, 10, 25])
def test_unrelated_neighbours_cost_nothing_however_noisy(prepare, snr):
    voxels, truth = prepare(unrelated_phantom(300, signals.shelled_table({2000: 15}), snr=snr))
    alone, together = (
        score(fit_voxels(voxels, Settings(spatial=on)).peaks.vectors, truth) for on in (False, True)
    )
    assert together.pd <= alone.pd + 1
