"""Bad volumes, slices and tables, from arrays to the findings and the mended signal."""

import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pydra_fodl0 import InputError
from pydra_fodl0.evaluation import phantoms, signals
from pydra_fodl0.evaluation.tissue import Tissue
from pydra_fodl0.io.read.arrays import prepare_scan
from pydra_fodl0.model.signal.voxels import gather


def check(scan, mask=True, **changes):
    """The voxels, the findings' messages by code, and the notes of a scan with some changes."""
    scan = replace(scan, **changes)
    inside = np.ones(scan.data.shape[:3]) if mask else None
    voxels, notes = prepare_scan(
        scan.data, scan.bvals, scan.bvecs, affine=scan.affine, frame="world", mask=inside
    )
    assert notes["findings"] or all(check["passed"] for check in notes["checks"])
    return voxels, {found["code"]: found["message"] for found in notes["findings"]}, notes


def take(scan, volumes, rows=None):
    rows = volumes if rows is None else rows
    return replace(
        scan, data=scan.data[..., volumes], bvals=scan.bvals[rows], bvecs=scan.bvecs[rows]
    )


def without(scan, volume):
    return take(scan, np.delete(np.arange(len(scan.bvals)), volume))


@pytest.fixture(scope="module")
def brain(data):
    """The middle of a raw clinical scan: one b=0 volume, then twelve directions."""
    image, table = (
        nib.load(data / "brain_12dir/dwi.nii.gz"),
        np.loadtxt(data / "brain_12dir/dwi_world.b"),
    )
    values = image.get_fdata(dtype="f4")[34:78, 28:84, 8:18]
    scan = phantoms.Phantom(values, table[:, 3], table[:, :3], image.affine, None, None, None, 0)
    return without(scan, [4, 8, 12, 16])


@pytest.fixture(scope="module")
def phantom():
    """Two shells that take turns, with an unweighted volume first, in the middle and last."""
    made = phantoms.unrelated_phantom(300, signals.shelled_table({1000: 20, 2500: 20}, 3))
    mixed = 3 + np.random.default_rng(0).permutation(40)
    return take(made, np.array([0, *mixed[:20], 1, *mixed[20:], 2]))


@pytest.fixture(params=["brain", "phantom"])
def scan(request):
    return request.getfixturevalue(request.param)


def test_a_sound_scan_is_left_as_it_is(scan):
    voxels, found, notes = check(scan)
    assert not found and not notes["residuals"]["mended"]
    rows = gather(scan.data, voxels.mask)
    np.testing.assert_array_equal(voxels.signal, rows[:, scan.bvals > 50] / voxels.s0[:, None])
    np.testing.assert_allclose(voxels.s0, rows[:, scan.bvals <= 50].mean(axis=1), rtol=1e-6)


@pytest.mark.parametrize(
    "code, spoil",
    [
        ("dark-volume", lambda data: 0.7 * data[..., 7]),
        ("dark-volume", lambda data: 0),
        ("dark-volume", lambda data: np.nan),
        ("bright-volume", lambda data: 1.4 * data[..., 7]),
        ("bright-volume", lambda data: 50 * data[..., 7]),
        ("mislabelled-volume", lambda data: data[..., 0]),
        ("corrupt-volume", lambda data: np.roll(data[..., 7], 8, axis=0)),
    ],
)
def test_a_bad_volume_is_as_good_as_removed(scan, code, spoil):
    data = scan.data.copy()
    data[..., 7] = spoil(data)
    voxels, found, notes = check(scan, data=data)
    assert list(found) == [code] and "volume 7 " in found[code]
    assert notes["volumes"]["left_out"] == [7] and notes["residuals"]["mended"] == [[7, None]]
    by_hand = check(without(scan, 7))[0]
    np.testing.assert_array_equal(voxels.signal, by_hand.signal)
    assert voxels.scheme.matches(by_hand.scheme)


def test_a_volume_that_lost_half_its_slices_is_given_its_true_level(phantom):
    data = phantom.data.copy()
    data[:, :, ::2, 7] *= 0.2
    found = check(phantom, data=data)[1]
    level = int(re.search(r"(\d+)% of what", found["dark-volume"])[1])
    assert level == pytest.approx(100 * data[..., 7].sum() / phantom.data[..., 7].sum(), abs=6)


def test_a_sharp_noise_free_scan_with_no_shells_is_sound():
    table = signals.unshelled_table(40)
    scan = phantoms.bundle_phantom((24, 24, 10), table, air=True, bias=2, snr=np.inf, seed=24)
    assert not check(scan, mask=False)[1]


def test_a_weighted_volume_stays_out_of_s0(scan):
    voxels, found, _ = check(scan, bvals=scan.bvals * (np.arange(len(scan.bvals)) != 5))
    assert "in volume 5 " in found.pop("mislabelled-volume") and not found
    np.testing.assert_array_equal(voxels.signal, check(without(scan, 5))[0].signal)


def test_the_only_unweighted_volume_is_found_in_another_place(brain):
    voxels, found, _ = check(take(brain, np.r_[6, 1:6, 0, 7:13], np.arange(13)))
    assert list(found) == ["mislabelled-volume"]
    np.testing.assert_array_equal(voxels.signal, check(without(brain, 6))[0].signal)


def test_a_scan_with_no_unweighted_volume_is_serious(brain):
    found = check(take(brain, np.r_[3, 1:13], np.arange(13)))[2]["findings"]
    assert {"no-unweighted-volume": "serious"}.items() <= {
        f["code"]: f["severity"] for f in found
    }.items()


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_dropped_slices_are_predicted_along_any_axis(scan, order):
    data = scan.data.copy()
    data[:, :, 3, 4] *= 0.3
    data[:, :, [3, 6], 9] = 0
    turned = replace(scan, data=scan.data.transpose(*order, 3), affine=scan.affine[:, [*order, 3]])
    voxels, found, notes = check(turned, data=data.transpose(*order, 3))
    assert "slice 3 of volume 4; slice 3, 6 of volume 9" in found.pop("dropped-slice") and not found
    residuals = notes["residuals"]
    assert residuals["axis"] == order.index(2) and residuals["mended"] == [[4, 3], [9, 3], [9, 6]]
    assert np.argwhere(np.array(residuals["scores"], float) < -6).tolist() == residuals["mended"]
    true = check(turned)[0].signal
    lost = gather((data != scan.data).transpose(*order, 3), voxels.mask)[:, scan.bvals > 50]
    np.testing.assert_array_equal(voxels.signal[~lost], true[~lost])
    assert np.median(np.abs(voxels.signal - true)[lost]) < 0.06


def test_a_dropped_slice_of_s0(brain, phantom):
    for scan, code in ((brain, "dark-s0-slice"), (phantom, "dropped-slice")):
        data = scan.data.copy()
        data[:, :, 5, 0] *= 0.3
        voxels, found, _ = check(scan, data=data)
        assert "slice 5 " in found.pop(code) and not found
    others = phantom.data[:, :, 5][..., [21, 42]].mean(axis=-1)
    np.testing.assert_allclose(voxels.s0[voxels.positions[:, 2] == 5], others.T.ravel(), rtol=1e-4)


@pytest.mark.parametrize("code", ["gain-step", "signal-drift"])
def test_gain_is_evened_even_beside_a_dark_volume(scan, code):
    joined = take(scan, np.insert(np.arange(len(scan.bvals)), 7, 0))
    time = np.arange(len(joined.bvals))
    gains = np.where(time < 7, 1, 1.3) if code == "gain-step" else 1 - 0.2 * time / time.max()
    voxels, found, _ = check(joined, data=joined.data * gains * np.where(time == 10, 0.3, 1))
    assert set(found) == {code, "dark-volume"}
    assert code == "signal-drift" or "volume 7 " in found[code]
    np.testing.assert_allclose(voxels.signal, check(without(joined, 10))[0].signal, rtol=0.04)


def test_runs_that_each_have_a_shell_of_their_own():
    made = phantoms.unrelated_phantom(300, signals.shelled_table({1000: 20, 2500: 20}, 2))
    runs = take(made, np.r_[0, 2:22, 1, 22:42])
    voxels, found, _ = check(runs, data=runs.data * np.where(np.arange(42) < 21, 1, 0.6))
    assert list(found) == ["gain-step"]
    np.testing.assert_allclose(voxels.signal, check(runs)[0].signal, rtol=0.01)


@pytest.mark.parametrize("way", ["down", "up"])
def test_a_slip_is_placed_and_nothing_else_is_blamed(scan, way):
    volumes = np.arange(len(scan.bvals))
    pair = np.delete(volumes, 4), volumes[:-1]
    _, found, notes = check(take(scan, *(pair if way == "down" else pair[::-1])))
    assert list(found) == ["table-out-of-step"] and not notes["residuals"]["mended"]
    assert f"1 row further {way}" in found["table-out-of-step"]
    assert any(f"from volume {n} " in found["table-out-of-step"] for n in (4, 5))


def test_a_shuffled_table_draws_no_advice_to_flip(scan):
    bvecs, weighted = scan.bvecs.copy(), scan.bvals > 50
    bvecs[weighted] = np.random.default_rng(0).permutation(bvecs[weighted])
    assert list(check(scan, bvecs=bvecs)[1]) == ["table-mismatch"]


@pytest.mark.parametrize("table", [{1000: 12}, {3000: 15}, {2000: 30}])
def test_blocks_of_parallel_fibres_raise_no_alarm(table):
    """The first runs across its own block, which another table would suit better."""
    x, y, _ = np.indices((24, 24, 8))
    fibres = np.zeros((24, 24, 8, 3, 3))
    fibres[(x > 4) & (x < 11), 0], fibres[(y > 14) & (x > 11), 0] = [1, 0, 0], [0, 0.6, 0.8]
    tissue = Tissue(fibres, 1.0 - fibres.any(axis=(3, 4)), 0.0 * x)
    assert not check(phantoms.simulate(tissue, signals.shelled_table(table)))[1]


@pytest.mark.filterwarnings("error")
@settings(max_examples=40, phases=[Phase.generate])
@given(arrays("f4", (3, 4, 3, 10), elements=st.sampled_from([0, 1, 30, 1000, -5, np.nan, np.inf])))
def test_any_values_are_refused_or_give_a_finite_signal(values):
    table = signals.shelled_table({1000: 8}, 2)
    try:
        voxels, _ = prepare_scan(
            values.repeat(3, 0).repeat(2, 1), *table, affine=np.eye(4), frame="world"
        )
    except InputError as error:
        assert "no usable voxel" in str(error)
    else:
        assert np.isfinite(voxels.signal).all()
