"""What a run may and may not do to the output folder."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from pydra_fodl0 import InputError, Settings
from pydra_fodl0.engine import scan_run
from pydra_fodl0.engine.request import Execution, Request
from pydra_fodl0.engine.runner import run_fits
from pydra_fodl0.settings import EXPORTS
from pydra_fodl0.stages.plan import file_names
from tests.command import contents, fit, record, refusal, results, small_scan


def test_the_record_lists_every_file_and_comes_last(scan, out, monkeypatch):
    arrivals, move = [], shutil.move

    def watch(source, target):
        arrivals.append((out / "fit.json").exists())
        move(source, target)

    fit(scan, out)
    monkeypatch.setattr(shutil, "move", watch)
    names = set(fit(scan, out)["files"].values())
    assert names == {path.name for path in out.iterdir()}
    assert arrivals[-(len(names) - 1) :] == [False] * (len(names) - 1)


@pytest.mark.parametrize(("method", "k"), [("refined", 2), ("l2l0", 7)])
def test_every_name_is_known_before_the_fit(scan, out, method, k):
    result = fit(scan, out, "--method", method, "--k", k, "--export", *EXPORTS)
    assert set(file_names(Settings(**result["settings"]))) == set(contents(out))


def test_only_the_same_command_or_overwrite_replaces_a_result(scan, out, tmp_path, capsys):
    fit(scan, out)
    before = contents(out)
    said = refusal(capsys, "fit", scan, out, "--no-report", "--lmax", 6)
    assert "another lmax" in said and "--overwrite" in said
    other = small_scan(tmp_path / "other", seed=1)
    assert "another dwi" in refusal(capsys, "fit", other, out, "--no-report")
    assert contents(out) == before
    fit(scan, out, "--nprocs", 1, "--chunk-size", 500)
    assert fit(other, out, "--overwrite")["inputs"]["dwi"] == str(other)


def test_stale_outputs_go_and_the_users_files_stay(scan, out):
    fit(scan, out, "--export", "fsl", "mrtrix")
    mine = {"notes.txt": b"notes", "mrtrix/tracks.tck": b"tracks"}
    for name, data in mine.items():
        (out / name).write_bytes(data)
    names = fit(scan, out, "--method", "l2l0", "--overwrite")["files"]
    assert "sigma.nii.gz" not in names
    assert set(contents(out)) == {*names, *mine}
    assert [path.name for path in out.rglob("*") if path.is_dir()] == ["mrtrix"]


def test_a_record_cannot_claim_files_outside_its_folder(scan, out, tmp_path):
    outside = tmp_path / "outside.txt"
    outside.touch()
    edited = fit(scan, out)
    edited["files"] |= {"up": "../outside.txt", "absolute": str(outside)}
    (out / "fit.json").write_text(json.dumps(edited))
    fit(scan, out)
    assert outside.exists()


@pytest.mark.parametrize("name", ["mask.nii.gz", "fit.json", "fsl/dyads1.nii.gz"])
def test_a_file_of_the_users_is_replaced_only_when_asked(scan, out, name, capsys):
    (out / name).parent.mkdir(parents=True)
    (out / name).write_bytes(b"mine")
    assert name in refusal(capsys, "fit", scan, out, "--no-report", "--export", "fsl")
    assert contents(out) == {name: b"mine"}
    fit(scan, out, "--export", "fsl", "--overwrite")
    assert (out / name).read_bytes() != b"mine"


def test_a_folder_in_the_way_is_refused(scan, out, capsys):
    (out / "peaks.nii.gz").mkdir(parents=True)
    assert "in the way" in refusal(capsys, "fit", scan, out, "--overwrite")


def test_an_input_mask_in_the_output_folder_keeps_its_place(tmp_path, monkeypatch):
    grid = nib.load(small_scan(tmp_path))
    nib.save(nib.Nifti1Image(np.full(grid.shape[:3], 7.0), grid.affine), tmp_path / "mask.nii.gz")
    inputs = contents(tmp_path)
    monkeypatch.chdir(tmp_path)
    for extra in ([], [], ["--overwrite"]):
        result = fit("dwi.nii.gz", ".", "--mask", "mask.nii.gz", *extra)
        assert inputs.items() <= contents(tmp_path).items()
    assert result["files"]["mask.nii.gz"] == "mask_fodl0.nii.gz"
    assert any("mask_fodl0.nii.gz" in warning for warning in result["warnings"])


def test_earlier_outputs_used_as_inputs_are_neither_replaced_nor_removed(scan, out, tmp_path):
    fit(scan, out, "--export", "mrtrix")
    (tmp_path / "link.nii.gz").symlink_to(out / "sigma.nii.gz")
    before = contents(out)
    given = "--response", out / "mrtrix/response.txt", "--sigma", tmp_path / "link.nii.gz"
    fit(scan, out, *given, "--csf-mask", out / "csf_voxels.nii.gz", "--overwrite")
    for name in ("mrtrix/response.txt", "sigma.nii.gz", "csf_voxels.nii.gz"):
        assert (out / name).read_bytes() == before[name]
    assert not (out / "mrtrix/fixels").exists()

    response = (out / "response.json").stat()
    fit(scan, out, "--response", out / "response.json", "--overwrite")
    assert (out / "response.json").stat().st_ino == response.st_ino
    assert (out / "response_fodl0.json").exists()


@pytest.mark.parametrize("which", ["out", "work"])
def test_an_unwritable_folder_is_found_before_computing(
    scan, out, work, tmp_path, which, monkeypatch, capsys
):
    monkeypatch.setattr(scan_run, "Fit", None)
    (tmp_path / "file").touch()
    for bad in (tmp_path / "file", tmp_path / "file" / "below", Path("/proc")):
        places = {"out": out, "work": work, which: bad}
        said = refusal(capsys, "fit", scan, places["out"], "-w", places["work"])
        assert said.startswith(f"{bad} cannot be written")
        assert not out.exists()


@pytest.mark.parametrize("worker", ["debug", "cf"])
def test_scans_share_a_folder_and_fail_alone(scan, expected, out, tmp_path, worker):
    cut = small_scan(tmp_path / "cut")
    cut.write_bytes(cut.read_bytes()[:-2000])

    def request(dwi, label):
        return Request(
            dwi,
            out,
            Settings(report=False),
            label=label,
            rename=lambda name: f"{label}_{name}",
            sidecars=lambda result: {f"{label}.txt": result["warnings"][0]},
            warnings=(f"about {label}",),
        )

    requests = [request(cut, "a"), request(scan, "b"), request(scan, "c")]
    here = Path.cwd()
    bad, *good = run_fits(requests, Execution(worker=worker, nprocs=2))
    assert Path.cwd() == here
    assert isinstance(bad.error, InputError) and str(cut) in str(bad.error)
    assert [outcome.error for outcome in good] == [None, None]
    for label in "bc":
        assert (out / f"{label}_peaks.nii.gz").read_bytes() == expected["peaks.nii.gz"]
        assert (out / f"{label}.txt").read_text() == f"about {label}"
    assert {path.name[0] for path in out.iterdir()} == {"b", "c"}


def test_odd_names_change_nothing(tmp_path, expected):
    folder = tmp_path / 'it\'s a "scan" é [1] %j.d'
    dwi = small_scan(folder, name="sub 01.v2.nii.gz")
    fit(dwi, folder / "o.ut *", "-w", folder / "w.ork")
    assert results(folder / "o.ut *") == expected
    assert record(folder / "o.ut *")["inputs"]["bvec"] == str(folder / "sub 01.v2.bvec")
