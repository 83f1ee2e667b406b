"""The kinds of data set that the app reads, and the one it writes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import bids_validator_deno
import numpy as np
import pytest

from pydra_fodl0.evaluation import phantoms, signals
from tests.bids import studies
from tests.bids.studies import add_qsiprep_scan, add_scan, describe, participant, place
from tests.command import contents, fodl0, image

QSIPREP = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "qsiprep"}]}
PLAIN = {
    "sub-01_ses-a_acq-hi_dir-AP_run-01": "RAS",
    "sub-01_ses-a_acq-hi_dir-PA_run-02": "sagittal",
    "sub-01_ses-b_part-mag": "LPS",
    "sub-02_ses-a": "LPS",
}


def validate(folder, tmp_path):
    """The validator's errors. Its runtime gets no permission to use the network."""
    bundle = Path(bids_validator_deno.__file__).with_name("bids-validator.js")
    deno = [Path(sys.executable).with_name("deno"), "run", "--allow-read", "--allow-env"]
    done = subprocess.run(
        [*deno, "--no-prompt", bundle, folder, "--format", "json"],
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path / "deno")},
        capture_output=True,
        text=True,
    )
    assert done.stdout, done.stderr
    result = json.loads(done.stdout)
    assert result["summary"]["subjects"]
    return [issue for issue in result["issues"]["issues"] if issue["severity"] == "error"]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """Sessions, runs, a phase image and inherited tables, fitted with every kind of output."""
    root = describe(tmp_path_factory.mktemp("study") / "bids")
    for entities, orientation in PLAIN.items():
        add_scan(root, f"{entities}_dwi.nii.gz", studies.phantom(orientation))
    place(root, "sub-01_ses-b_part-phase_dwi.nii.gz").write_text("never read")
    for table in list(root.rglob("*.bval")):
        table.rename(root / "dwi.bval")
    place(root, "sub-02_ses-a_dwi.bvec").rename(root / "dwi.bvec")
    place(root, "sub-01_ses-b_part-mag_dwi.bvec").rename(root / "sub-01/sub-01_dwi.bvec")
    before, out = contents(root), root.with_name("out")
    assert fodl0("bids", root, out, "participant", "--export", "mrtrix", "fsl", "tractseg") == 0
    assert fodl0("bids", root, out, "group") == 0
    assert contents(root) == before
    return out


def test_plain_bids_gives_the_true_directions_and_a_warning(plain):
    assert len(list(plain.rglob("*_fit.json"))) == len(PLAIN)
    for entities, orientation in PLAIN.items():
        assert studies.error(plain, entities, studies.phantom(orientation)) < 3
        record = studies.record(plain, entities)
        assert record["gradient_frame"] == "fsl"
        assert "not marked as preprocessed" in record["warnings"][0]
        assert record["warnings"][0] in studies.output(plain, entities, "report.html").read_text()


def test_every_image_has_a_sidecar_that_describes_it(plain):
    folder = plain / "sub-02/ses-a/dwi"
    stems = {path.name.removesuffix(".nii.gz") for path in folder.glob("*.nii.gz")}
    others = {f"sub-02_ses-a_model-fodl0_{name}" for name in ("fit", "response")}
    assert {path.stem for path in folder.glob("*.json")} == stems | others
    assert (folder / "sub-02_ses-a_model-fodl0_mrtrix/response.txt").is_file()
    assert image(folder / "sub-02_ses-a_model-fodl0_tractseg/peaks.nii.gz").shape[3] == 9
    sidecars = {}
    for path in folder.glob("*_dwimap.json"):
        sidecars[path.name.split("param-")[1].split("_")[0]] = fields = json.loads(path.read_text())
        assert fields["Model"]["Parameters"]["Method"] == "refined"
        assert fields["Sources"] == ["bids:source:sub-02/ses-a/dwi/sub-02_ses-a_dwi.nii.gz"]
        assert ("OrientationEncoding" in fields) == (image(path.with_suffix(".nii.gz")).ndim == 4)
    world = {"EncodingAxis": 3, "Reference": "xyz"}
    assert sidecars["peaks"]["OrientationEncoding"] == world | {"Type": "3vector", "FillValue": 0}
    for name in ("uncertainty", "density", "dispersion"):
        assert sidecars[name]["OrientationEncoding"] == {"Type": "scalar", "FillValue": 0}
    assert [sidecars[name].get("Units") for name in ("fod", "dispersion", "md", "fa", "white")] == [
        "relative fibre density per steradian",
        "degrees",
        "mm^2/s",
        None,
        None,
    ]
    assert sidecars["fod"]["OrientationEncoding"] == world | {
        "Type": "sh",
        "SphericalHarmonicBasis": "mrtrix3",
        "SphericalHarmonicDegree": 8,
    }
    axial, radial, twin, s0 = sidecars["fod"]["ResponseFunction"]["Coefficients"]
    assert axial > 1e-3 > radial == twin and s0 == pytest.approx(1000, rel=0.1)


def test_the_validator_passes_the_output_and_would_fail_it_without_bidsignore(plain, tmp_path):
    assert validate(plain, tmp_path) == []
    description = json.loads((plain / "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    assert description["DatasetLinks"] == {"source": "../bids"}
    bare = shutil.copytree(plain, tmp_path / "bare", ignore=shutil.ignore_patterns(".bidsignore"))
    assert validate(bare, tmp_path)


def test_two_sources_and_unusual_entities_give_a_valid_data_set(tmp_path):
    out = tmp_path / "out"
    names = {
        "a": "sub-1_space-T1w_res-2_desc-preproc",
        "b": "sub-2_acq-x_rec-y_dir-AP_run-1_part-mag_space-ACPC_chunk-1_desc-clean",
    }
    for source, name in names.items():
        root = describe(tmp_path / source)
        add_scan(root, f"{name}_dwi.nii.gz")
        place(root, f"{name}_dwi.bval").rename(root / "dwi.bval")
        assert fodl0("bids", root, out, "response") == 0
        assert participant(root, out, "--fod-units", "fractions") == 0
    place(root, "sub-2_dwi.nii.gz").touch()
    assert participant(root, out, "--fod-units", "fractions") == 2 and list(out.glob("logs/*"))
    assert validate(out, tmp_path) == []
    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
    sidecars = [json.loads(path.read_text()) for path in sorted(out.rglob("*_mask.json"))]
    for (source, name), fields in zip(names.items(), sidecars, strict=True):
        _, link, path = fields["Sources"][0].split(":")
        assert (out / links[link] / path).samefile(place(tmp_path / source, f"{name}_dwi.nii.gz"))
    first, second = sorted(out.rglob("*param-fod*.json"))
    assert first.name == "sub-1_space-T1w_model-fodl0_param-fod_res-2_dwimap.json"
    assert second.name.endswith("_chunk-1_model-fodl0_param-fod_desc-clean_dwimap.json")
    assert json.loads(first.read_text())["Units"] == "volume fraction per steradian"
    assert [fields["SkullStripped"] for fields in sidecars] == [True, True]
    assert sidecars[0]["Resolution"].startswith("2 x 2 x 2 mm")


@pytest.mark.parametrize(
    "listing", ["DSDTI_nofmap", "dsdti_topup", "forrest_gump", "maternal_brain_project"]
)
def test_what_qsiprep_writes(data, tmp_path, listing):
    root, lines = tmp_path / "qsiprep", (data / "qsiprep_names" / f"{listing}_outputs.txt")
    names = [line.removeprefix("qsiprep/") for line in lines.read_text().split()]
    for name in (name for name in names if "." in name and not name.startswith("/")):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    (dwi,) = describe(root, **QSIPREP).rglob("*_dwi.nii.gz")
    add_qsiprep_scan(dwi, with_b=True)
    assert participant(root, tmp_path / "out") == 0

    entities = dwi.name.removesuffix("_desc-preproc_dwi.nii.gz")
    record = studies.record(tmp_path / "out", entities)
    assert studies.error(tmp_path / "out", entities) < 3
    assert record["gradient_frame"] == "world"
    assert Path(record["inputs"]["mask"]) == dwi.with_name(f"{entities}_desc-brain_mask.nii.gz")
    assert not [text for text in record["warnings"] if "QSIPrep" in text]


@pytest.mark.parametrize(
    ("description", "options", "frame", "is_warned"),
    [
        (QSIPREP, [], "voxel", False),
        ({}, [], "fsl", True),
        ({}, ["--bvec-frame", "voxel"], "voxel", False),
        (QSIPREP, ["--bvec-frame", "fsl"], "fsl", False),
    ],
)
def test_qsiprep_without_a_b_file(tmp_path, description, options, frame, is_warned):
    root, out, entities = (
        describe(tmp_path / "in", **description),
        tmp_path / "o",
        "sub-1_space-T1w",
    )
    add_qsiprep_scan(place(root, f"{entities}_desc-preproc_dwi.nii.gz"), with_b=False)
    assert participant(root, out, *options) == 0
    record = studies.record(out, entities)
    assert record["gradient_frame"] == frame
    assert (
        studies.error(out, entities) < 3 if frame == "voxel" else studies.error(out, entities) > 20
    )
    assert any("named like QSIPrep's" in text for text in record["warnings"]) == is_warned


def test_a_restored_description_undoes_a_mirrored_result(tmp_path):
    root, out, entities = describe(tmp_path / "in"), tmp_path / "out", "sub-1_space-T1w"
    add_qsiprep_scan(place(root, f"{entities}_desc-preproc_dwi.nii.gz"), with_b=False)
    assert participant(root, out) == 0 and studies.error(out, entities) > 20
    describe(root, **QSIPREP)
    assert participant(root, out) == 0 and studies.error(out, entities) < 3


def test_a_datalad_data_set_with_one_scan_not_fetched(tmp_path, capsys):
    root, out = describe(tmp_path / "in", **QSIPREP), tmp_path / "out"
    for label in "12":
        name = f"sub-{label}_space-ACPC_desc-preproc_dwi.nii.gz"
        add_qsiprep_scan(place(root, name), with_b=False)
    (annex := root / ".git/annex/objects").mkdir(parents=True)
    for number, path in enumerate(sorted(root.glob("sub-*/dwi/*"))):
        stored = path.rename(annex / f"MD5E-{number}{''.join(path.suffixes)}")
        stored.chmod(0o444)
        path.symlink_to(os.path.relpath(stored, path.parent))
    stored.unlink()
    assert participant(root, out) == 2
    assert name in capsys.readouterr().err.split("error: sub-2")[1]
    assert studies.error(out, "sub-1_space-ACPC") < 3
    assert validate(out, tmp_path) == []
    assert not any(path.is_symlink() for path in out.rglob("*"))


def test_the_mean_response_of_unlike_scans_serves_a_second_pass(tmp_path):
    root, first, second = describe(tmp_path / "in"), tmp_path / "first", tmp_path / "second"
    for label, shells in {"1": {1000: 30}, "2": {1010: 20, 3000: 30}}.items():
        made = phantoms.bundle_phantom((12, 12, 6), signals.shelled_table(shells))
        add_scan(root, f"sub-{label}_dwi.nii", made)
    assert participant(root, first) == fodl0("bids", root, first, "group") == 0
    assert participant(root, second, "--response", first / "group_response.json") == 0

    one, two = (studies.record(first, f"sub-{label}")["response"] for label in "12")
    used = studies.record(second, "sub-2")["response"]
    np.testing.assert_allclose(used["bvals"], [1005, 3000])
    np.testing.assert_allclose(
        used["axial"], [(one["axial"][0] + two["axial"][0]) / 2, two["axial"][1]]
    )
    assert studies.error(second, "sub-2", made) < 3
