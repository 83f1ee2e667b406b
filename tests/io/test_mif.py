"""MRtrix's images, as mrconvert writes them, and damaged ones."""

import gzip
import re
from contextlib import suppress
from itertools import cycle

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pydra_fodl0 import InputError
from pydra_fodl0.evaluation import storage
from pydra_fodl0.io.images import read_image, read_volume
from pydra_fodl0.io.read.image import header, open_image
from pydra_fodl0.io.read.table.find import find_tables
from pydra_fodl0.provenance import file_digest

FIELDS = [
    "dim: 3,4,5,2",
    "vox: 2,2,2.5,nan",
    "layout: -1,+2,+3,+0",
    "datatype: Int16LE",
    "transform: 1, 0, 0, -3",
    "transform: 0, 1, 0, -4",
    "transform: 0, 0, 1, -5",
    "scaling: 0,2",
    "dw_scheme: 0,0,0,0",
    "dw_scheme: 1,0,0,1000",
    "file: . 2000",
]


def write_mif(path, lines, end="END\n"):
    text = "\n".join(["mrtrix image", *lines, end]).encode(errors="surrogateescape")
    path.write_bytes(text.ljust(2000, b"\0") + np.arange(120, dtype="<i2").tobytes())
    return path


@pytest.fixture
def convert(mrtrix):
    def run(dwi, name, *options):
        tables = dwi.with_name("dwi.bvec"), dwi.with_name("dwi.bval")
        mrtrix("mrconvert", dwi, dwi.with_name(name), "-fslgrad", *tables, *options)
        return dwi.with_name(name)

    return run


@pytest.mark.parametrize(
    ("orientation", "strides"),
    list(zip(2 * storage.ORIENTATIONS, cycle([None, "-3,2,-4,1", "4,-1,2,-3"])))[1:8],
)
def test_any_strides_give_mrconverts_nifti(
    small_phantom, tmp_path, mrtrix, convert, read, orientation, strides
):
    dwi = storage.save_phantom(storage.reorient(small_phantom, orientation), tmp_path / "dwi.nii")
    mif = convert(dwi, "scan.mif", *(["-strides", strides] if strides else []))
    back, bvec, bval = (tmp_path / f"back.{ending}" for ending in ("nii", "bvec", "bval"))
    # MRtrix would reverse the volumes of a NIfTI if it kept a negative fourth stride.
    forwards = ["-strides", re.sub(r"-(\d)$", r"\1", strides)] if strides else []
    mrtrix("mrconvert", mif, back, "-export_grad_fsl", bvec, bval, *forwards)
    values, affine = read_image(mif)
    np.testing.assert_array_equal(values, nib.load(back).dataobj)
    np.testing.assert_allclose(affine, nib.load(back).affine, atol=1e-4)
    for result in (read(mif), read(mif, bval=bval, bvec=bvec)):  # the header settles the frame
        np.testing.assert_allclose(result.scheme.directions, small_phantom.bvecs[2:], atol=1e-5)
        np.testing.assert_allclose(result.scheme.bvals, small_phantom.bvals[2:], rtol=1e-5)
        assert result.warnings == []


@pytest.mark.parametrize("piece", [100, 3000, 20_000])
@pytest.mark.parametrize("strides", ["2,3,4,1", "1,3,4,-2", "1,2,4,3", "1,2,3,-4"])
def test_interleaved_volumes_are_sorted_in_pieces(dwi, convert, monkeypatch, strides, piece):
    monkeypatch.setattr(header, "PIECE", piece)
    mif = convert(dwi, "scan.mif.gz", "-strides", strides)
    np.testing.assert_array_equal(read_image(mif)[0], nib.load(dwi).dataobj)


@pytest.mark.parametrize(
    ("name", "datatype"),
    [("a.mif", "float64be"), ("a.mif.gz", "uint16le"), ("a b.mih", "int32be"), ("a.mif", "int64")],
)
def test_any_storage(dwi, convert, read, assert_clean, name, datatype):
    scaling = [] if "float" in datatype else ["-scaling", "-100,0.05"]
    assert_clean(read(convert(dwi, name, "-datatype", datatype, *scaling)), tolerance=2e-4)


@pytest.mark.parametrize("datatype", ["bit", "uint8", "int8", "float32be"])
def test_a_mask_in_other_strides_is_the_same_mask(small_phantom, save_image, mrtrix, datatype):
    inside = np.random.default_rng(0).random((9, 7, 5)) > 0.5
    nifti = save_image(inside.astype("u1"), "mask.nii")
    mif = nifti.with_name("mask.mif.gz")
    mrtrix("mrconvert", nifti, mif, "-datatype", datatype, "-strides", "-3,1,-2")
    mask, warnings = read_volume(mif, inside.shape, small_phantom.affine, "mask")
    np.testing.assert_array_equal(mask, inside)
    assert warnings == []


@pytest.mark.parametrize(("strides", "warned"), [("1,2,3", 0), ("-1,2,3", 0), ("3,-1,2", 1)])
def test_a_bvec_that_mrtrixs_releases_read_differently_is_warned_of(dwi, mrtrix, strides, warned):
    mrtrix("mrconvert", dwi, dwi.with_name("dwi.mif"), "-strides", strides)
    found = find_tables(dwi.with_name("dwi.mif")).warnings
    assert [(one.code, "3.0.5" in one) for one in found] == warned * [("frame-in-doubt", True)]


@pytest.mark.parametrize(("name", "dtype"), [("Float16LE", "<f2"), ("Float16BE", ">f2")])
def test_half_precision(tmp_path, name, dtype):
    path = write_mif(tmp_path / "a.mif", [line.replace("Int16LE", name) for line in FIELDS])
    stored = np.linspace(0, 60_000, 120).astype(dtype)
    path.write_bytes(path.read_bytes()[:2000] + stored.tobytes())
    np.testing.assert_array_equal(np.sort(read_image(path)[0].ravel()), 2 * stored.astype(float))


def test_bits_run_on_from_one_volume_to_the_next(save_image, mrtrix):
    bits = np.random.default_rng(0).random((3, 3, 3, 4)) > 0.5
    nifti = save_image(bits.astype("u1"))
    mrtrix("mrconvert", nifti, nifti.with_name("bits.mif"), "-datatype", "bit")
    np.testing.assert_array_equal(read_image(nifti.with_name("bits.mif"))[0], bits)


def test_the_own_table_wins_but_a_rival_is_named(dwi, convert, mrtrix, read, assert_clean):
    mif, bvec = convert(dwi, "dwi.mif"), dwi.with_name("dwi.bvec")
    assert_clean(read(mif))
    mrtrix("mrconvert", dwi, dwi.with_name("dwi.mif.gz"))  # with no table of its own
    assert_clean(read(dwi.with_name("dwi.mif.gz")))
    assert_clean(read(dwi.rename(dwi.with_name("alone.nii.gz")), grad=mif))
    np.savetxt(bvec, np.loadtxt(bvec) * [[1], [-1], [1]])
    result = read(mif)
    assert "dwi.mif and dwi.bvec give different directions" in result.warnings.pop()
    assert_clean(result)


def test_the_digest_of_a_header_follows_its_voxels(dwi, convert):
    mih = convert(dwi, "scan.mih")
    before, data = file_digest(mih), mih.with_suffix(".dat")
    data.write_bytes(data.read_bytes()[::-1])
    assert file_digest(mih) != before


@pytest.mark.parametrize(
    ("place", "line", "message"),
    [
        (0, "dim: 3,4,500,2", "is truncated"),
        (0, "dim: 3000,4000,5000,2", "past the limit of 200,000,000 voxels"),
        (0, "dim: 3,4,5,20000", "past the limit of 10,000 volumes"),
        (0, "dim: 3,0,5,2", "holds no data"),
        (0, "", "it has no 'dim'"),
        (1, "vox: 2,-2,2", "voxel size"),
        (2, "layout: +1,+1,+2,+0", "does not order its 4 axes"),
        (3, "datatype: CFloat32LE", "holds complex numbers"),
        (3, "datatype: Int12", "Int12 is unknown"),
        (4, "transform: 0, 1, 0, 0", "is singular"),
        (4, "", "transform has 2 rows"),
        (7, "scaling: nan,1", "scaling"),
        (7, "dim: 4,3,5,2", "more than one 'dim'"),
        (9, "dw_scheme: 1,0,0", "each 'dw_scheme' must have 4 numbers"),
        (9, "", "lists 1 b-values, but bad.mif has 2 volumes"),
        (10, "file: . 20", "start inside it"),
        (7, "comments: " + "x" * 10**7, "past the limit of 10 MB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_headers_are_refused(tmp_path, read, place, line, message):
    path = write_mif(tmp_path / "bad.mif", [*FIELDS[:place], line, *FIELDS[place + 1 :]])
    with pytest.raises(InputError, match=rf"bad\.mif.*{message}"):
        read(path)


def test_damaged_files_are_refused(tmp_path):
    path = write_mif(tmp_path / "bad.mif", FIELDS)
    raw = path.read_bytes()
    packed = gzip.compress(raw)
    for content in (raw[:-1], raw[:60], packed[:-3], packed[:-8] + bytes(8), packed[:40]):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"bad\.mif is (truncated|corrupt)"):
            read_image(path)


WORDS = st.sampled_from(["0", "1", "-1", "+2", "-0", "3", "1e400", "nan", "9" * 30, "", ".", "bit"])
VALUES = st.lists(WORDS, max_size=6).map(",".join) | st.text(max_size=12)
KEYS = st.sampled_from([line.split(":")[0] for line in FIELDS])


@pytest.mark.filterwarnings("error")
@settings(max_examples=400)
@given(
    st.dictionaries(st.integers(0, len(FIELDS) - 1), st.none() | VALUES, max_size=2),
    st.lists(st.tuples(KEYS, VALUES).map(": ".join), max_size=1),
    st.sampled_from(["END\n", "END\r\n", "END\n", ""]),
)
def test_any_header_gives_an_image_or_a_refusal(tmp_path_factory, edits, more, end):
    lines = list(FIELDS)
    for place, value in edits.items():
        lines[place] = "" if value is None else f"{lines[place].split(':')[0]}: {value}"
    path = write_mif(tmp_path_factory.getbasetemp() / "fuzzed.mif", lines + more, end)
    with suppress(InputError):
        array, affine = read_image(path)
        assert 0 < array.size <= 8 * 240 and np.isfinite(np.linalg.inv(affine)).all()
        if table := open_image(path).table:
            assert table().vectors.shape == (len(table().bvals), 3)
