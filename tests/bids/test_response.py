"""One response for a study: what it is made from, and that it stays as it is."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pydra_fodl0.bids import response as level
from pydra_fodl0.bids.pooling import pool_responses
from pydra_fodl0.evaluation import phantoms, signals
from pydra_fodl0.io.store.formats import load_response
from pydra_fodl0.model.signal.response import Response
from tests.bids import studies
from tests.bids.studies import add_scan, describe, participant
from tests.command import FODL0, contents, fodl0, refusal


@pytest.fixture
def root(tmp_path):
    for seed in (1, 2):
        add_scan(tmp_path / "bids", f"sub-{seed}_dwi.nii.gz", studies.phantom(seed=seed))
    return describe(tmp_path / "bids")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def estimate(root, out, *options):
    assert fodl0("bids", root, out, "response", *options) == 0
    return json.loads((out / "study_response.json").read_text())


def test_it_is_the_mean_of_the_scans_own_and_fits_none(root, out, tmp_path):
    saved = estimate(root, out)
    assert set(contents(out)) == {".bidsignore", "dataset_description.json", "study_response.json"}
    assert saved["scans"] == ["sub-1", "sub-2"] and not saved["warnings"]
    assert participant(root, tmp_path / "own") == 0
    own = [studies.record(tmp_path / "own", f"sub-{n}")["response"] for n in (1, 2)]
    for name in ("bvals", "axial", "radial"):
        np.testing.assert_allclose(saved[name], np.mean([one[name] for one in own], axis=0))


def test_it_stays_frozen_and_no_finished_scan_is_replaced_unasked(root, out, capsys):
    first = estimate(root, out)
    assert participant(root, out) == 0
    assert studies.record(out, "sub-2")["response"]["axial"] == first["axial"]
    finished = contents(out / "sub-1")

    add_scan(root, "sub-3_dwi.nii.gz", studies.phantom(seed=3))
    assert estimate(root, out) == first
    assert participant(root, out) == 0
    said = capsys.readouterr().err
    assert "without 1 of these 3 scans" in said and "1 fitted, 2 skipped" in said
    assert studies.record(out, "sub-3")["response"]["axial"] == first["axial"]

    second = estimate(root, out, "--overwrite")
    assert second["axial"] != first["axial"] and len(second["scans"]) == 3
    words = "bids", root, out, "participant", "--no-report"
    assert "another response" in refusal(capsys, *words)
    assert contents(out / "sub-1") == finished and not (out / "logs").exists()
    assert participant(root, out, "--overwrite", "--participant-label", 1) == 0
    assert studies.record(out, "sub-1")["response"]["axial"] == second["axial"]


def test_bad_scans_are_left_out_and_named(root, out, tmp_path, capsys):
    add_scan(root, "sub-3_dwi.nii.gz", studies.phantom(seed=3))
    clean = estimate(root, tmp_path / "clean")
    cut = add_scan(root, "sub-4_dwi.nii.gz")
    cut.write_bytes(cut.read_bytes()[:-5000])
    add_scan(root, "sub-5_dwi.nii.gz")
    studies.place(root, "sub-5_dwi.bvec").unlink()
    add_scan(root, "sub-6_dwi.nii.gz", studies.phantom(diffusivity=0.6))
    saved = estimate(root, out)
    assert list(saved["left_out"]) == ["sub-4", "sub-5", "sub-6"]
    assert saved["axial"] == clean["axial"] and saved["radial"] == clean["radial"]
    said = capsys.readouterr().err
    assert all(f"{name} was left out. {why}" in said for name, why in saved["left_out"].items())


def test_a_seriously_flagged_scan_counts_only_for_want_of_another(root, out):
    bval = studies.place(root, "sub-2_dwi.bval")
    np.savetxt(bval, np.loadtxt(bval)[None] / 4)
    saved = estimate(root, out)
    assert saved["scans"] == ["sub-1"] and "which no tissue has" in saved["left_out"]["sub-2"]
    saved = estimate(root, out, "--participant-label", 2, "--overwrite")
    assert saved["scans"] == ["sub-2"] and "may be wrong" in saved["warnings"][0]


def test_without_a_usable_scan_nothing_is_frozen(root, out, capsys):
    for table in root.rglob("*.bval"):
        table.write_text("0 1000")
    assert "sub-2_dwi.bval" in refusal(capsys, "bids", root, out, "response", "--dry-run")
    assert not out.exists()
    assert "No scan gave a response" in refusal(capsys, "bids", root, out, "response")
    assert not list(out.glob("*study_response*"))


def test_differing_shells_are_pointed_out(root, out, capsys):
    made = phantoms.bundle_phantom((12, 12, 6), signals.shelled_table({1000: 20, 2010: 30}))
    add_scan(root, "sub-3_dwi.nii.gz", made)
    assert estimate(root, out)["scans_per_shell"] == [1, 3]
    assert "b = 1000 is in 1, b = 2003 is in 3" in capsys.readouterr().err
    shared = estimate(root, out, "--shells", 2000, "--overwrite")
    assert shared["scans_per_shell"] == [3] and not shared["warnings"]


def test_a_stopped_run_holds_up_the_fits_and_resumes(root, out, capsys, monkeypatch):
    stages, calls = level._run_stages, []

    def second_fails(*arguments):
        calls.append(arguments[0].label)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")
        return stages(*arguments)

    monkeypatch.setattr(level, "_run_stages", second_fails)
    assert fodl0("bids", root, out, "response") == 1
    assert "has not finished" in refusal(capsys, "bids", root, out, "participant")
    assert len(estimate(root, out)["scans"]) == 2
    assert calls[2:] == [calls[1]]


def test_jobs_that_start_together_agree(root, out, tmp_path):
    alone = estimate(root, tmp_path / "alone")
    command = [*FODL0, "bids", root, out, "response", "--nprocs", "1"]
    jobs = [subprocess.Popen(command, stderr=subprocess.PIPE) for _ in range(2)]
    logs = [job.communicate(timeout=600)[1] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0], logs
    assert json.loads((out / "study_response.json").read_text()) == alone
    assert [path.name for path in out.glob(".*")] == [".bidsignore"]


def test_a_run_that_another_overtakes_takes_its_result(root, out, tmp_path, monkeypatch):
    theirs = estimate(root, tmp_path / "other", "--participant-label", 1)

    def overtaken(request, folder, threads):
        shutil.copy(tmp_path / "other/study_response.json", out)
        shutil.rmtree(folder.parent)
        raise FileNotFoundError(folder)

    monkeypatch.setattr(level, "_run_stages", overtaken)
    assert estimate(root, out) == theirs


def test_a_damaged_response_is_refused_once_and_not_replaced(root, out, capsys):
    estimate(root, out)
    (out / "study_response.json").write_text("{")
    for step in ("response", "participant"):
        assert "study_response.json is damaged" in refusal(capsys, "bids", root, out, step)
    estimate(root, out, "--overwrite")
    assert load_response(out / "study_response.json").axial[0] > 1e-3


@given(
    st.lists(st.floats(1.6e-3, 1.7e-3), min_size=3, max_size=8),
    st.lists(st.floats(2.4e-3, 9e-3), min_size=1, max_size=2),
)
def test_a_minority_of_wild_scans_does_not_move_the_mean(sound, wild):
    responses = {str(n): Response([1000], [a], [3e-4], 100) for n, a in enumerate(sound + wild)}
    pooled = pool_responses(responses, {})
    assert pooled.response.axial[0] == pytest.approx(np.mean(sound))
    assert len(pooled.left_out) == len(wild)
