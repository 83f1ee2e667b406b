"""The response in MRtrix's text form, both ways."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pydra_fodl0 import InputError, Settings
from pydra_fodl0.evaluation import phantoms, signals, storage
from pydra_fodl0.evaluation.tissue import draw_voxels, shuffle_into_volume
from pydra_fodl0.io.export.mrtrix import write_responses
from pydra_fodl0.io.export.source import Source
from pydra_fodl0.io.read.arrays import prepare_voxels
from pydra_fodl0.io.read.response import read_response
from pydra_fodl0.model.calibration.estimation import calibrate_response
from pydra_fodl0.model.signal.response import Response

TRUE = Response([1000, 3000], [1.7e-3] * 2, [0.3e-3] * 2, phantoms.S0)
B0, LOW, HIGH = "3545 0 0", "1770 -620 100", "620 -480 240"


@pytest.fixture(scope="module")
def phantom():
    tissue = shuffle_into_volume([draw_voxels(512, [1])], 0)[0]
    table = signals.shelled_table({1000: 60, 3000: 60})
    return phantoms.simulate(tissue, table, kernel=signals.tensor(1.7e-3, 0.3e-3), snr=1000)


def _read(path, voxels):
    return read_response(path, voxels.scheme, lambda: calibrate_response(voxels)[0])


def _voxels(phantom, gain=1, **settings):
    options = {"affine": phantom.affine, "frame": "world", "settings": Settings(**settings)}
    table = phantom.bvals, phantom.bvecs
    return prepare_voxels(gain * phantom.data, *table, mask=phantom.mask, **options)[0]


@pytest.fixture(scope="module")
def voxels(phantom):
    return _voxels(phantom)


@pytest.fixture(scope="module")
def files(phantom, tmp_path_factory, mrtrix):
    """The scan for MRtrix, its mask, and the responses that dwi2response makes of it."""
    folder = tmp_path_factory.mktemp("response")
    image = storage.save_phantom(phantom, folder / "dwi.nii")
    mrtrix(
        "mrconvert", image, folder / "dwi.mif", "-fslgrad", folder / "dwi.bvec", folder / "dwi.bval"
    )
    mask = storage.save_mask(phantom, folder / "mask.nii")
    mrtrix(
        "dwi2response", "manual", folder / "dwi.mif", mask, folder / "all.txt", "-scratch", folder
    )
    options = "-mask", mask, "-erode", 0, "-number", 300, "-scratch", folder
    mrtrix("dwi2response", "fa", folder / "dwi.mif", folder / "one.txt", *options)
    return folder


def _assert_true(response, rtol=0.01):
    np.testing.assert_allclose(response.axial, 1.7e-3, rtol=rtol)
    np.testing.assert_allclose(response.radial, 0.3e-3, rtol=rtol)
    assert response.s0 == pytest.approx(TRUE.s0, rel=rtol)


def test_our_file_equals_mrtrixs_own(files, voxels, tmp_path):
    write_responses(tmp_path, Source(None, TRUE, voxels.scheme.shells))
    for ours, theirs in (("response.txt", "all.txt"), ("response_csd.txt", "one.txt")):
        np.testing.assert_allclose(np.loadtxt(tmp_path / ours), np.loadtxt(files / theirs), atol=4)
        headers = [path.read_text().splitlines()[0] for path in (tmp_path / ours, files / theirs)]
        assert headers[0] == headers[1]


@pytest.mark.parametrize(
    "algorithm, name", [("csd", "response_csd.txt"), ("msmt_csd", "response.txt")]
)
def test_dwi2fod_finds_one_whole_fibre_with_it(algorithm, name, files, voxels, mrtrix, tmp_path):
    write_responses(tmp_path, Source(None, TRUE, voxels.scheme.shells))
    mrtrix("mrconvert", files / "dwi.mif", tmp_path / "row.mif", "-coord", 1, 0, "-coord", 2, 0)
    mrtrix("dwi2fod", algorithm, tmp_path / "row.mif", tmp_path / name, tmp_path / "fod.nii")
    integrals = nib.load(tmp_path / "fod.nii").dataobj[..., 0] * np.sqrt(4 * np.pi)
    assert np.median(integrals) == pytest.approx(1, abs=0.08)


def test_reads_every_shell_of_dwi2response(files, voxels):
    response, warnings = _read(files / "all.txt", voxels)
    _assert_true(response)
    assert response.bvals.tolist() == [1000, 3000] and not warnings


@pytest.mark.parametrize("gain", [1, 0.01])
def test_a_lone_row_takes_its_attenuation_from_the_scan_at_any_intensity(files, phantom, gain):
    response, warnings = _read(files / "one.txt", _voxels(phantom, gain))
    _assert_true(response, rtol=0.02)
    assert response.bvals.tolist() == [3000]
    assert "no b=0 row" in warnings[0]


@pytest.mark.parametrize(
    "rows, shells", [([0, 1, 2], None), ([1, 2], None), ([0, 2], [3000]), ([2], [3000])]
)
def test_rows_without_a_comment_pair_with_the_scans_shells(files, phantom, rows, shells, tmp_path):
    np.savetxt(tmp_path / "mean.txt", np.loadtxt(files / "all.txt")[rows])
    response, warnings = _read(tmp_path / "mean.txt", _voxels(phantom, shells=shells))
    _assert_true(response, rtol=0.02)
    assert "does not name its shells" in warnings[0]


@given(
    radial=st.floats(0, 0.8e-3),
    excess=st.floats(0.1e-3, 2.5e-3),
    s0=st.floats(1e-3, 1e6),
    unweighted=st.sampled_from([[0], [0, 40, 40, 40], [40] * 3, [5, 80, 80, 80]]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_round_trip(voxels, tmp_path_factory, radial, excess, s0, unweighted, encoding):
    written = Response([1000, 3000], [radial + excess, radial + excess / 2], [radial] * 2, s0)
    path = tmp_path_factory.mktemp("trip") / "response.txt"
    write_responses(path.parent, Source(None, written, voxels.scheme.shells, unweighted))
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    read, warnings = _read(path, voxels)
    np.testing.assert_allclose(read.axial, written.axial, atol=2e-6)
    np.testing.assert_allclose(read.radial, written.radial, atol=1e-6)
    assert read.s0 == pytest.approx(s0) and not warnings


@pytest.mark.parametrize(
    "lines, fault",
    [
        ([HIGH], "cannot be paired with the scan's b = 1000, 3000"),
        ([B0, HIGH], "cannot be paired"),
        (["# Shells: 0,1000,3000", LOW, HIGH], "2 weighted row.* no b=0 row"),
        (["# Shells: 1000,3000", B0, HIGH], "1 weighted row.* a b=0 row"),
        (["# Shells: low,high", LOW, HIGH], "shells of .* cannot be read"),
        (["# Shells: 1000", "# Shells: 3000", HIGH], "shells of .* cannot be read"),
        (["# Shells: 0,3000,1000", B0, LOW, HIGH], "rising b"),
        ([B0, HIGH, LOW], "does not fall"),
        (["# Shells: 0,1000,3000", "4124", "2214", "664"], "isotropic"),
        ([B0], "isotropic"),
        (["620 480 240"], "not a fibre's response"),
        (["0 1000 1000 1000"], "not a response"),
        (["620 nan 240"], "not a response"),
    ],
)
def test_refuses_what_is_ambiguous_or_no_response(voxels, tmp_path, lines, fault):
    (tmp_path / "wm.txt").write_text("\n".join(lines))
    with pytest.raises(InputError, match=fault) as caught:
        _read(tmp_path / "wm.txt", voxels)
    assert "wm.txt" in str(caught.value)
