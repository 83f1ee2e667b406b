"""The folders that the HCP, UK Biobank and eddy leave."""

import shutil

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pydra_fodl0 import InputError
from pydra_fodl0.io.read.table.find import find_tables
from pydra_fodl0.io.read.table.folders import find_scan

NOD = Rotation.from_euler("x", 8, degrees=True).as_matrix()


@pytest.fixture
def lay_out(dwi, tmp_path):
    """Fill a folder. Files named like vectors are the right ones, unless given a matrix."""

    def make(folder, *names, **turns):
        folder = tmp_path / folder
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            source = "dwi.bval" if "bval" in name else "dwi.bvec" if "bvec" in name else dwi.name
            shutil.copy(dwi.with_name(source), folder / name)
        for name, turn in turns.items():
            np.savetxt(folder / name, turn @ np.loadtxt(dwi.with_name("dwi.bvec")))
        return folder

    return make


@pytest.mark.parametrize("name", ["Diffusion", "Diffusion_7T"])
def test_the_hcp(lay_out, read, assert_clean, name):
    others = "nodif_brain_mask.nii.gz", "grad_dev.nii.gz"
    folder = lay_out(f"100307/T1w/{name}", "data.nii.gz", "bvals", "bvecs", *others)
    assert {find_scan(place) for place in (folder, *folder.parents[:2])} == {folder / "data.nii.gz"}
    result = read(folder / "data.nii.gz")
    assert "grad_dev.nii.gz was not applied" in result.warnings.pop()
    assert_clean(result)


def test_only_the_scans_own_gradient_deviation_is_noted(lay_out):
    stems = [f"sub-1_run-{run}_space-ACPC_desc-preproc_dwi" for run in (1, 2)]
    names = [f"{stem}.{ending}" for stem in stems for ending in ("nii.gz", "bval", "bvec")]
    folder = lay_out("dwi", *names, "sub-1_run-1_space-ACPC_graddev.nii.gz")
    own, other = (find_tables(folder / f"{s}.nii.gz", bvec_frame="fsl").warnings for s in stems)
    assert [(f.code, f.severity) for f in own] == [("gradient-deviation-ignored", "info")]
    assert other == ()


@pytest.mark.parametrize("typed", ["eddy", "eddy.nii", "eddy.nii.gz"])
def test_eddys_out_may_have_an_ending(lay_out, read, assert_clean, typed):
    names = "raw.nii.gz", "raw.bval", "eddy.nii.gz", f"{typed}.eddy_rotated_bvecs"
    folder = lay_out("eddy", *names, **{"raw.bvec": NOD})
    (folder / f"{typed}.eddy_command_txt").write_text("eddy --bvals=raw.bval\n")
    assert find_scan(folder) == folder / "eddy.nii.gz"
    assert_clean(read(folder / "eddy.nii.gz"))
    assert find_tables(folder / "raw.nii.gz").warnings == ()
    (folder / "eddy.nii.gz").replace(folder / "raw.nii.gz")
    assert [f.code for f in find_tables(folder).warnings] == ["vectors-not-rotated"]


def test_uk_biobank(lay_out, read, assert_clean):
    folder = lay_out("1/dMRI/dMRI", "data.nii.gz", "data_ud.nii.gz", "bvals", "bvecs")
    assert find_scan(folder.parents[1]) == folder / "data_ud.nii.gz"
    assert_clean(read(folder / "data_ud.nii.gz"))
    lay_out(folder, "data.eddy_rotated_bvecs", bvecs=NOD)
    for name in ("data.nii.gz", "data_ud.nii.gz"):
        result = read(folder / name)
        assert "data.eddy_rotated_bvecs was used, and not bvecs" in result.warnings.pop()
        assert_clean(result)
    [warning] = read(folder / "data.nii.gz", bvec=folder / "bvecs").warnings
    assert "bvecs was used as asked, but data.eddy_rotated_bvecs" in warning


def test_a_table_mended_since_eddy_is_kept(lay_out, read, assert_clean):
    flipped = {"out.eddy_rotated_bvecs": np.diag([1, -1, 1])}
    result = read(lay_out("eddy", "out.nii.gz", "out.bval", "out.bvec", **flipped) / "out.nii.gz")
    assert "out.bvec was used. out.eddy_rotated_bvecs" in result.warnings.pop()
    assert_clean(result)


def test_eddys_output(lay_out, read, assert_clean):
    names = "raw.nii.gz", "raw.bval", "out.nii.gz", "out.eddy_outlier_free_data.nii.gz"
    folder = lay_out("eddy", *names, "out.eddy_rotated_bvecs", **{"raw.bvec": NOD})
    assert find_scan(folder) == folder / "out.nii.gz"
    result = read(folder / "out.nii.gz")
    assert "b-values were taken from raw.bval" in result.warnings.pop()
    assert_clean(result)
    (folder / "other.bval").write_text("0 0")
    with pytest.raises(InputError, match=r"out\.bval is missing.*holds other\.bval, out\.eddy_rot"):
        read(folder / "out.nii.gz")
    (folder / "out.eddy_command_txt").write_text("eddy --bvals=/moved/raw.bval --out=out \n")
    assert_clean(read(folder / "out.nii.gz"))
    with pytest.raises(InputError, match="no gradient table"):  # eddy did not realign this one
        read(folder / names[-1])


def test_a_folder_must_hold_one_scan(lay_out):
    with pytest.raises(InputError, match="is a folder with no scan"):
        find_scan(lay_out("none", "T1.nii.gz"))
    with pytest.raises(InputError, match=r"several scans: AP\.nii, PA\.nii"):
        find_scan(lay_out("raw", "AP.nii", "AP.bvec", "PA.nii", "PA.bvec"))
