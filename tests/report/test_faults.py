"""The faults that the report draws, planted in a real scan whose clean volumes are the truth."""

import nibabel as nib
import numpy as np
import pytest

from pydra_fodl0.io.store.voxels import load_notes, load_scan, load_voxels
from pydra_fodl0.model.signal.voxels import gather
from pydra_fodl0.report.charts import describe_series
from pydra_fodl0.report.faults import named_volumes
from pydra_fodl0.stages.scan import make_mask, read_scan, select_voxels


@pytest.mark.parametrize("mend", [True, False])
def test_each_named_volume_is_shown_as_measured_and_near_its_clean_self(data, tmp_path, mend):
    source = nib.load(data / "brain_lps/dwi.nii.gz")
    clean, bvecs = source.get_fdata(dtype="f4"), np.loadtxt(data / "brain_lps/dwi.bvec")
    spoilt = clean.copy()
    spoilt[..., 7] *= 0.4
    spoilt[:, :, 20, 15] *= 0.2
    bvecs[:, 2] = 0  # never read, so the numbers of the later volumes are not their rows
    nib.save(nib.Nifti1Image(spoilt, source.affine), tmp_path / "dwi.nii")
    np.savetxt(tmp_path / "dwi.bvec", bvecs)
    scan = read_scan(tmp_path / "dwi.nii", tmp_path, bval=data / "brain_lps/dwi.bval")
    folder = select_voxels(scan, make_mask(scan, tmp_path), tmp_path, mend=mend)
    voxels, notes = load_voxels(folder), load_notes(folder)
    volumes = named_volumes(*load_scan(scan)[:2], voxels, notes["residuals"])
    for number, inside in ((7, slice(None)), (15, voxels.positions[:, 2] == 20)):
        before, after = volumes[number].before, volumes[number].after
        np.testing.assert_array_equal(before.values, gather(spoilt[..., number], voxels.mask))
        truth = gather(clean[..., number], voxels.mask)[inside]
        assert np.corrcoef(after.values[inside], truth)[0, 1] > 0.8
        assert after.values[inside].sum() == pytest.approx(truth.sum(), rel=0.15)
        assert ("repaired" in after.title) == (mend and number == 15)
    series = {one.name: one.values for one in describe_series(notes, notes["residuals"])}
    assert len(series["motion"]) == 21 and "gain" not in series
    assert not mend or series["lost"][7] == 100 > series["lost"][15] > 1
