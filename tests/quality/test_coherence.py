"""The fibre-coherence check, from a user's table to the words of the warning."""

import math
from itertools import islice

import nibabel as nib
import numpy as np
import pytest

from pydra_fodl0.evaluation import phantoms, storage
from pydra_fodl0.io.read.arrays import prepare_voxels
from study.planting import sound_phantoms

BRAINS = ["brain_sagittal", "brain_lps", "brain_las", "brain_12dir"]
FAULTS = {  # by the words that mend them
    "negate x": lambda x, y, z: (-x, y, z),
    "negate y": lambda x, y, z: (x, -y, z),
    "negate z": lambda x, y, z: (x, y, -z),
    "swap x and y": lambda x, y, z: (y, x, z),
    "swap x and z": lambda x, y, z: (z, y, x),
    "swap y and z": lambda x, y, z: (x, z, y),
    "swap x and y, then negate the new x": lambda x, y, z: (y, -x, z),
    "reorder x, y, z as y, z, x": lambda x, y, z: (z, x, y),
}


def checker(stem):
    """A stored scan's 3xN vectors, and a function from such vectors to the warnings."""
    image, bvals = nib.load(f"{stem}.nii.gz"), np.loadtxt(f"{stem}.bval")
    series = image.get_fdata(dtype="f4")

    def check(bvecs, frame="fsl"):
        return prepare_voxels(series, bvals, bvecs, affine=image.affine, frame=frame)[1]

    return np.loadtxt(f"{stem}.bvec"), check


@pytest.mark.parametrize("name", BRAINS)
def test_every_flip_and_swap_is_named_and_the_true_table_passes(data, name):
    bvecs, check = checker(data / name / "dwi")
    assert check(bvecs) == []
    for mend, spoil in list(FAULTS.items())[BRAINS.index(name) :: len(BRAINS)]:
        [warning] = check(spoil(*bvecs))
        assert f"The likely mend is to {mend} in bvecs." in warning
        assert "Other mends" not in warning


def test_the_mend_is_in_the_axes_of_the_users_table(data):
    _, check = checker(data / "brain_sagittal/dwi")
    world = np.loadtxt(data / "brain_sagittal/dwi_world.b")[:, :3]
    [warning] = check(world * [1, 1, -1], "world")  # world z is this scan's second axis
    assert "mend is to negate z" in warning


def test_a_wrong_frame_is_named(data):
    bvecs, check = checker(data / "brain_lps/dwi")
    [warning] = check(bvecs, "voxel")
    assert "Reading it in the fsl frame, not as voxel, does the same" in warning


def test_mends_that_flat_fibres_cannot_tell_apart_are_both_named(data):
    bvecs, check = checker(data / "fibercup/acq-1_b-2000")
    [warning] = check(FAULTS["negate y"](*bvecs))
    assert "mend is to negate x" in warning and "as well, such as to negate y" in warning


def test_sound_phantoms_and_crops_pass(data):
    tables = [
        path
        for path in data.glob("*/*.bval")
        if not path.parent.name.startswith(("brain", "gradients"))
    ]
    assert len(tables) >= 9
    for table in tables:
        bvecs, check = checker(table.with_suffix(""))
        assert check(bvecs) == [], table


@pytest.mark.parametrize(
    "make",
    [
        phantoms.unrelated_phantom,
        lambda: phantoms.unrelated_phantom(3000),
        phantoms.demo_phantom,
        lambda: storage.rotate(phantoms.demo_phantom()),
        lambda: phantoms.bundle_phantom((16, 16, 8), snr=math.inf),
        lambda: phantoms.bundle_phantom((40, 40, 1)),
        lambda: phantoms.bundle_phantom((1, 1, 1)),
        lambda: next(islice(sound_phantoms(800), 51, None))[1],  # straight bundles at SNR 5
    ],
)
def test_sound_simulations_pass(make):
    scan = make()
    assert not prepare_voxels(scan.data, scan.bvals, scan.bvecs, affine=scan.affine, frame="world")[
        1
    ]
