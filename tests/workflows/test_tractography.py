"""The example pipelines, from a scan to streamlines that follow the true fibres."""

import runpy
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from pydra_fodl0.evaluation import phantoms, storage

WORKFLOWS = Path(__file__).parents[2] / "workflows"


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
@pytest.mark.parametrize(
    "tool, grid, options",
    [
        ("pydra", "sagittal", []),
        ("nipype", "sagittal", ["--plugin", "Linear"]),
        ("dipy", "LPS", []),
        ("dipy", "LAS", []),
    ],
)
def test_streamlines_follow_the_fibres(tool, grid, options, tmp_path, monkeypatch, request):
    if tool != "dipy":
        request.getfixturevalue("mrtrix")
    phantom = storage.rotate(storage.reorient(phantoms.bundle_phantom((20, 20, 8)), grid))
    storage.save_phantom(phantom, tmp_path / "dwi.nii.gz")
    script = str(WORKFLOWS / f"{tool}_tractography.py")
    words = [script, "dwi.nii.gz", "dwi.bval", "dwi.bvec", "out", "--count", "100", *options]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", words)
    runpy.run_path(script, run_name="__main__")

    lines = nib.streamlines.load(tmp_path / "out/tracks.tck").streamlines
    points = np.concatenate([line[:-1] for line in lines])
    steps = np.concatenate([np.diff(line, axis=0) for line in lines])
    indices = np.rint(nib.affines.apply_affine(np.linalg.inv(phantom.affine), points)).astype(int)
    voxels = tuple(np.clip(indices, 0, np.subtract(phantom.mask.shape, 1)).T)
    single = phantom.counts[voxels] == 1
    fibres, steps = phantom.truth[voxels][single, 0], steps[single]
    cosines = (
        np.sum(fibres * steps, 1) / np.linalg.norm(fibres, axis=1) / np.linalg.norm(steps, axis=1)
    )
    assert len(lines) > 50
    assert np.degrees(np.arccos(np.quantile(np.abs(cosines), 0.25))) < 22
    assert tool == "dipy" or (tmp_path / "out/report.html").is_file()
    assert tool != "pydra" or not list(tmp_path.glob("out/*/"))  # no cache to go stale
