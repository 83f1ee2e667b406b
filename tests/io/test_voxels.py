"""The selected voxels, and the folders that hold them."""

import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pydra_fodl0 import InputError
from pydra_fodl0.evaluation import phantoms, storage
from pydra_fodl0.io.read.arrays import prepare_voxels
from pydra_fodl0.io.store.voxels import load_anatomy, load_voxels, new_matrix
from pydra_fodl0.stages.scan import make_mask, read_scan, select_voxels


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("own_mask", [False, True])
def test_unusable_voxels_are_dropped_and_counted(dwi, small_phantom, save_image, read, own_mask):
    data = small_phantom.data.copy()
    data[1, 1, 1, 7], data[2, 2, 2, 0], data[3, 3, 3, 9] = np.nan, np.inf, -np.inf
    data[4, 4, 4], data[5, 5, 4, :2], data[6, 6, 4, :2] = 0, -3, 1e-30
    data[7, 2, 2, 5], data[7, 3, 3, 2:] = -20, 0  # noise, and fully attenuated CSF: both usable
    mask = save_image(np.ones((9, 8, 6), "u1"), "mask.nii") if own_mask else None
    result = read(save_image(data), mask)
    dropped = np.argwhere(~result.voxels.mask).tolist()
    assert dropped == [[4, 4, 4], [5, 5, 4], [6, 6, 4]]
    assert result.notes["voxel_counts"] == {"grid": 432, "mask": 432, "unusable": 3, "fitted": 429}
    unusable, missing = result.warnings
    assert unusable.startswith("3 of the 432 voxels") and "Those 3 measurements" in missing
    assert result.voxels.positions[result.voxels.lost > 0].tolist() == [[1, 1, 1], [3, 3, 3]]
    for values in (result.signal, result.voxels.tensors, load_anatomy(result.folder)):
        assert np.isfinite(values).all()


@pytest.mark.parametrize("value", [0, np.nan, -1])
def test_a_scan_with_no_usable_voxel_is_refused(dwi, save_image, read, value):
    with pytest.raises(InputError, match=r"dwi\.nii\.gz has no usable voxel"):
        read(save_image(np.full((9, 8, 6, 21), value, "f4")))


def test_files_and_arrays_give_the_same_voxels(tmp_path, read):
    head = phantoms.demo_phantom()
    from_file = read(storage.save_phantom(head, tmp_path / "dwi.nii"), threads=2)
    voxels, warnings = prepare_voxels(
        head.data, head.bvals, head.bvecs, affine=head.affine, frame="world", threads=2
    )
    np.testing.assert_array_equal(voxels.mask, from_file.voxels.mask)
    np.testing.assert_array_equal(voxels.signal, from_file.signal)
    rows = head.data[tuple(voxels.positions.T)]
    np.testing.assert_allclose(voxels.signal, rows[:, 1:] / rows[:, :1], rtol=1e-6)
    assert warnings == from_file.warnings == []


def test_the_manifest_follows_the_content(dwi, small_phantom, save_image, read):
    first, again = ((read(dwi).folder / "manifest.json").read_text() for _ in range(2))
    data = small_phantom.data.copy()
    data[4, 4, 4, 10] = np.nextafter(data[4, 4, 4, 10], np.float32(0))
    other = (read(save_image(data)).folder / "manifest.json").read_text()
    assert first == again != other


def test_wrong_newer_or_damaged_folders_are_refused(dwi, read):
    folder = read(dwi).folder
    with pytest.raises(InputError, match="is a fodl0-scan file"):
        load_voxels(folder.with_name("scan"))
    (folder / "matrix.f32").write_bytes(b"short")
    with pytest.raises(InputError, match=r"matrix\.f32 is truncated"):
        load_voxels(folder).signal[:5]
    manifest = folder / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        load_voxels(folder)


@pytest.fixture(scope="module")
def matrices(tmp_path_factory):
    array = np.arange(5000 * 20, dtype="f4").reshape(5000, 20)
    matrix = new_matrix(tmp_path_factory.mktemp("matrix"), array.shape)
    matrix.write(3000, array[3000:])
    matrix.write(0, array[:3000])
    return array, matrix


@given(
    st.lists(st.integers(0, 4999)).map(lambda rows: np.array(rows, "i4"))
    | st.builds(slice, st.integers(0, 6000), st.integers(0, 6000))
)
def test_rows_on_disk_index_like_an_array(matrices, rows):
    array, matrix = matrices
    np.testing.assert_array_equal(matrix[rows], array[rows], strict=True)


def test_the_series_is_never_held_whole(save_image, tmp_path):
    rng = np.random.default_rng(0)
    data = rng.uniform(300, 400, (72, 72, 40, 200)).astype("f4")
    data[..., 0] = 1000
    vectors = rng.normal(size=(200, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    np.savetxt(tmp_path / "dwi.b", np.column_stack([vectors, [0] + [1000] * 199]))
    dwi = save_image(data, "dwi.nii")
    tracemalloc.start()
    scan = read_scan(dwi, tmp_path, threads=2)
    selected = select_voxels(scan, make_mask(scan, tmp_path), tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(load_voxels(selected)) == 72 * 72 * 40
    assert peak < data.nbytes / 3


def test_scattered_rows_are_picked_across_windows(matrices, monkeypatch):
    array, matrix = matrices
    monkeypatch.setattr("pydra_fodl0.io.store.voxels._WINDOW_BYTES", 333 * array[0].nbytes)
    rows = np.random.default_rng(0).integers(len(array), size=400)
    np.testing.assert_array_equal(matrix[rows], array[rows], strict=True)
