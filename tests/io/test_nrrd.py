"""NRRD scans and masks, as pynrrd writes them."""

from contextlib import suppress

import nibabel as nib
import nrrd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pydra_fodl0 import InputError
from pydra_fodl0.evaluation import storage
from pydra_fodl0.io.images import read_image, read_volume
from pydra_fodl0.io.read.image import open_image
from pydra_fodl0.provenance import file_digest

SIGNS = {"left-posterior-superior": [-1, -1, 1], "right-anterior-superior": 1, "LAS": [-1, 1, 1]}
LPS = "left-posterior-superior"


def save_nrrd(phantom, path, space=LPS, axis=3, frame=storage.TILT, **changes):
    """The columns of `frame` are the measurement frame's axes in `space`."""
    steps = list(phantom.affine[:3, :3].T * SIGNS[space])
    steps.insert(axis, np.full(3, np.nan))
    scales = np.sqrt(phantom.bvals / phantom.bvals.max())[:, None]
    gradients = (phantom.bvecs * SIGNS[space] * scales) @ frame
    fields = {
        "space": space,
        "space directions": np.array(steps),
        "space origin": phantom.affine[:3, 3] * SIGNS[space],
        "measurement frame": frame.T,
        "encoding": "raw",
        "modality": "DWMRI",
        "DWMRI_b-value": phantom.bvals.max(),
    }
    fields |= {f"DWMRI_gradient_{n:04}": " ".join(map(str, g)) for n, g in enumerate(gradients)}
    fields = {key: value for key, value in (fields | changes).items() if value is not None}
    nrrd.write(str(path), np.moveaxis(phantom.data, 3, axis), fields, compression_level=1)
    return path


@pytest.mark.parametrize(("space", "axis"), list(zip(SIGNS, (0, 3, 2), strict=True)))
@pytest.mark.parametrize("orientation", storage.ORIENTATIONS)
def test_any_grid_gives_the_niftis_voxels(small_phantom, tmp_path, read, orientation, space, axis):
    phantom = storage.reorient(small_phantom, orientation)
    ours = read(save_nrrd(phantom, tmp_path / "scan.nrrd", space, axis))
    nifti = read(storage.save_phantom(phantom, tmp_path / "dwi.nii"))
    np.testing.assert_array_equal(ours.signal, nifti.signal)
    np.testing.assert_allclose(ours.voxels.affine, nifti.voxels.affine, atol=1e-5)
    np.testing.assert_allclose(ours.scheme.directions, small_phantom.bvecs[2:], atol=1e-6)
    np.testing.assert_allclose(ours.scheme.bvals, small_phantom.bvals[2:])
    assert ours.warnings == []


@pytest.mark.parametrize("name", ["scan.nrrd", "scan.nhdr"])
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
def test_any_storage(small_phantom, tmp_path, read, assert_clean, name, encoding):
    assert_clean(read(save_nrrd(small_phantom, tmp_path / name, axis=0, encoding=encoding)))


def test_each_vector_of_the_measurement_frame_is_an_axis(tmp_path):
    (tmp_path / "é.raw").write_bytes(b"one line\nskip" + np.arange(4, dtype=">i2").tobytes())
    path = tmp_path / "scan.nhdr"
    text = (
        "NRRD0005\ntype: short\ndimension: 4\nsizes: 1 1 1 4\nendian: big\nencoding: raw\n"
        "space: LPS\nspace directions: (1,0,0) (0,1,0) (0,0,1) none\ndata file: é.raw\n"
        'space units: "cm" "cm" "cm"\nmeasurement frame: (0,1,0) (0,0,1) (1,0,0)\n'
        "DWMRI_b-value:=800\nDWMRI_gradient_0000:=0 0 0\nDWMRI_NEX_0000:=2\n"
        "DWMRI_gradient_0002:=1 0 0\nDWMRI_B-matrix_0003:=0 0 0 0.25 0 0\n"
    )
    for skips in ("line skip: 1\nbyte skip: 4\n", "byteskip: -1\n"):
        path.write_text(text + skips, encoding="utf-8")
        values, affine = read_image(path)
        assert values.ravel().tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(np.diag(affine), [-10, -10, 10, 1])
    table = open_image(path).table()
    assert table.bvals.tolist() == [0, 0, 800, 200]
    assert table.vectors[2].tolist() == [0, -1, 0] and abs(table.vectors[3, 2]) == 1


@pytest.mark.parametrize(("name", "encoding"), [("a.nii", "raw"), ("a.nii.gz", "gzip")])
@pytest.mark.parametrize("intercept", [0, -7.5])
def test_a_header_laid_over_a_scaled_nifti(tmp_path, name, encoding, intercept):
    image = nib.Nifti1Image(np.arange(120, dtype="<i2").reshape(2, 3, 4, 5), np.eye(4))
    image.header.set_slope_inter(slope := np.float32(3.3713), intercept)
    image.to_filename(tmp_path / name)
    low, high = (np.float32(limit * slope + intercept) for limit in (-32768, 32767))
    text = (
        f"NRRD0005\ntype: short\ndimension: 4\nsizes: 2 3 4 5\nendian: little\nspace: RAS\n"
        f"space directions: (1,0,0) (0,1,0) (0,0,1) none\nencoding: {encoding}\nbyteskip: -1\n"
        f"data file: {name}\nold min: {low}\nold max: {high}\n"
    )
    (path := tmp_path / "a.nhdr").write_text(text)
    values, expected = read_image(path)[0], nib.load(tmp_path / name).get_fdata()
    np.testing.assert_allclose(values, expected, atol=0.01)
    assert np.array_equal(values == 0, expected == 0)
    path.write_text(text.replace("4 5", "4 50"))
    with pytest.raises(InputError, match="truncated"):
        read_image(path)


@pytest.mark.parametrize(("length", "b", "warned"), [(0.5, 500, 1), (0.999, 2000, 0), (2, 2000, 1)])
def test_a_gradients_length_sets_its_b_value(small_phantom, tmp_path, length, b, warned):
    path = tmp_path / "scan.nrrd"
    save_nrrd(small_phantom, path, frame=length * np.eye(3))
    table = open_image(path).table()
    np.testing.assert_allclose(table.bvals, small_phantom.bvals * b / 2000)
    assert [finding.code for finding in table.warnings] == warned * ["gradients-not-unit"]


def test_a_mask(small_phantom, tmp_path):
    inside = np.random.default_rng(0).random((9, 8, 6)) > 0.5
    place = small_phantom.affine[:3].T * SIGNS[LPS]
    fields = {"space": LPS, "space directions": place[:3], "space origin": place[3]}
    nrrd.write(str(tmp_path / "mask.nrrd"), inside.astype("u1"), fields)
    mask, warnings = read_volume(tmp_path / "mask.nrrd", (9, 8, 6), small_phantom.affine, "mask")
    assert np.array_equal(mask, inside) and warnings == []


def test_what_a_header_leaves_open_is_warned_of(small_phantom, tmp_path, read, assert_clean):
    path = tmp_path / "scan.nrrd"
    save_nrrd(small_phantom, path, frame=np.eye(3), **{"measurement frame": None})
    path.write_bytes(path.read_bytes().replace(LPS.encode(), b"scanner-xyz"))
    result = read(path)
    assert "no measurement frame" in result.warnings.pop()
    assert "no anatomical space" in result.warnings.pop()
    assert_clean(result)


def test_detached_voxels_are_part_of_the_input(small_phantom, tmp_path, read):
    path = save_nrrd(small_phantom, tmp_path / "scan.nhdr")
    before, data = file_digest(path), path.with_suffix(".raw")
    data.write_bytes(data.read_bytes()[:-4] + bytes(4))
    assert file_digest(path) != before
    data.unlink()
    with pytest.raises(InputError, match=r"scan\.raw does not exist"):
        read(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sizes: 9 8 6", "sizes: 9 8 7", "is truncated"),
        ("sizes: 9 8 6", "sizes: 9000 8000 6000", "past the limit"),
        ("encoding: raw", "encoding: gzip", "is corrupt"),
        ("encoding: raw", "encoding: hex", "Save it as raw or gzip"),
        ("encoding: raw", "data file: s%03d.raw 1 6 1", "several files"),
        ("type: float", "type: half", "half is unknown"),
        ("space directions", "directions", "no 'space directions'"),
        ("frame: (1,0,0)", "frame: (1,1,0)", "not three perpendicular axes"),
        ("DWMRI_b-value", "b", "no 'DWMRI_b-value'"),
        ("DWMRI_gradient_0007", "gone", "entry of volume 7 is due"),
        ("DWMRI_gradient_0020", "gone", "lists 20 b-values, but scan.nrrd has 21"),
        ("DWMRI_gradient_0020:=", "DWMRI_B-matrix_0020:=.5 0 0 .5 0 0\n#", "planar"),
    ],
)
def test_bad_headers_are_refused(small_phantom, tmp_path, read, old, new, message):
    path = save_nrrd(small_phantom, tmp_path / "scan.nrrd", frame=np.eye(3))
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode(), 1))
    with pytest.raises(InputError, match=rf"scan\.nrrd.*{message}"):
        read(path)


FIELDS = {
    "type": "uchar",
    "dimension": "4",
    "sizes": "2 3 4 5",
    "encoding": "raw",
    "space": "RAS",
    "space directions": "none (1,0,0) (0,1,0) (0,0,1)",
    "space origin": "(0,0,0)",
    "space units": "mm mm mm",
    "measurement frame": "(1,0,0) (0,1,0) (0,0,1)",
    "line skip": "0",
    "byte skip": "0",
    "DWMRI_b-value": "1000",
    "DWMRI_gradient_0000": "1 0 0",
    "DWMRI_NEX_0000": "2",
}
WORDS = [
    "0",
    "1",
    "-1",
    "3",
    "nan",
    "1e400",
    "99999999999999999999",
    "none",
    "(1,0)",
    "(1,0,0)",
    "()",
    "block",
    "text",
    "gz",
    "bz2",
    "'",
]
VALUES = st.lists(st.sampled_from(WORDS), max_size=4).map(" ".join)


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(st.dictionaries(st.sampled_from(list(FIELDS)), st.none() | VALUES, max_size=2))
def test_any_header_gives_an_image_or_a_refusal(tmp_path_factory, edits):
    lines = [f"{key}: {value}\n" for key, value in (FIELDS | edits).items() if value is not None]
    path = tmp_path_factory.getbasetemp() / "fuzzed.nrrd"
    path.write_bytes(f"NRRD0005\n{''.join(lines)}\n".encode() + bytes(range(120)))
    with suppress(InputError):
        array, affine = read_image(path)
        assert 0 < array.size <= 120 and np.isfinite(np.linalg.inv(affine)).all()
        if table := open_image(path).table:
            assert table().vectors.shape == (len(table().bvals), 3)
