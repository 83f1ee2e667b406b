"""A scan folder of release 0.1 holds only the weighted volumes, and has no version of its own."""

import json

import numpy as np

from pydra_fodl0.io.store.voxels import load_notes, load_scan, load_voxels
from pydra_fodl0.stages.scan import make_mask, read_scan, select_voxels


def test_it_gives_the_voxels_that_a_new_one_does_and_is_not_changed(dwi, tmp_path):
    scan = read_scan(dwi, tmp_path)
    expected = load_voxels(select_voxels(scan, make_mask(scan, tmp_path), tmp_path / "new"))
    manifest = json.loads((scan / "manifest.json").read_text())
    load_scan(scan)[1][np.flatnonzero(manifest.pop("weighted"))].tofile(scan / "matrix.f32")
    for key in ("findings", "sform_code", "unweighted_bvals"):
        del manifest["notes"][key]
    del manifest["arrays"]
    (scan / "manifest.json").write_text(text := json.dumps(manifest | {"version": 1}))
    voxels = select_voxels(scan, make_mask(scan, tmp_path), tmp_path / "old")
    np.testing.assert_array_equal(load_voxels(voxels).signal[:], expected.signal[:])
    assert [found["code"] for found in load_notes(voxels)["findings"]] == ["saved-by-0-1"]
    assert (scan / "manifest.json").read_text() == text
