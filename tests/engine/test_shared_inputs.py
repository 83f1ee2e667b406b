"""Stages in one process share a loaded input, but never an outdated one."""

import shutil

import numpy as np
import pytest

from pydra_fodl0 import InputError
from pydra_fodl0.stages import scan, shared
from tests.command import fit, small_scan


def test_voxels_are_loaded_again_when_their_folder_is_made_again(tmp_path):
    def select(seed):
        read = scan.read_scan(small_scan(tmp_path, seed), tmp_path)
        return scan.select_voxels(read, scan.make_mask(read, tmp_path), tmp_path)

    first = shared.load_voxels(folder := select(0))
    assert shared.load_voxels(folder) is first
    assert not np.array_equal(shared.load_voxels(select(1)).s0, first.s0)
    (folder / "s0.npy").unlink()
    with pytest.raises(InputError, match=r"s0\.npy"):
        shared.load_voxels(folder)


def test_coefficients_are_loaded_again_when_their_file_changes(tmp_path):
    for method in ("l2l0", "l2l1"):
        fit(small_scan(tmp_path), tmp_path / method, "--method", method)
    first = shared.load_coefficients(path := tmp_path / "l2l0/coefficients.npz")
    assert shared.load_coefficients(path) is first and first.method == "l2l0"
    shutil.copy2(tmp_path / "l2l1/coefficients.npz", path)
    assert shared.load_coefficients(path).method == "l2l1"
    path.unlink()
    with pytest.raises(InputError, match=r"coefficients\.npz"):
        shared.load_coefficients(path)
