"""A rerun with the same work folder computes what changed, and nothing else."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pydra.engine import submitter

import pydra_fodl0
from pydra_fodl0.engine import cache
from pydra_fodl0.stages import reconstruction
from pydra_fodl0.stages import scan as scan_stages
from tests.command import fit, fodl0, record, refusal, results, small_phantom, small_scan

AFTER_THE_FIT = {"merge", "peaks", "fod", "summary", "maps"}


def ran(result):
    return set(result["timings"]["stages"])


def test_only_what_changed_is_computed(scan, expected, out, work):
    def rerun(*options):
        return ran(fit(scan, out, "-w", work, "--overwrite", *options))

    everything = rerun()
    assert rerun() == rerun("--nprocs", 1) == rerun("--worker", "cf") == set()
    assert set(record(out)["timings"]["reused"]) == everything
    assert results(out) == expected
    assert rerun("--lmax", 6) == {"fod", "summary"}
    assert rerun("--export", "fsl") == {"exports", "summary"}
    assert rerun("--no-spatial") == {"reconstruct", *AFTER_THE_FIT}
    assert rerun("--sigma", 40) == {"noise", "grey", "reconstruct", *AFTER_THE_FIT}
    assert rerun("--b0-threshold", 20) == {"read", "summary"}
    assert fodl0("fit", scan, out, "-w", work, "--overwrite") == 0
    assert ran(record(out)) == {"summary", "report"}


@pytest.mark.parametrize(
    "options",
    [("--nprocs", 1), ("--nprocs", 3, "--chunk-size", 97), ("--worker", "cf", "--chunk-size", 400)],
)
def test_chunks_threads_and_worker_change_no_byte(scan, expected, out, options):
    fit(scan, out, *options)
    assert results(out) == expected


def test_another_pydra_worker_passes_through(scan, expected, out, monkeypatch):
    names = []

    class Plugin(submitter.Worker):
        _plugin_name = "plugin"

        async def run(self, job, rerun=False):
            names.append(job.name)
            return job.run(rerun=rerun)

    monkeypatch.setattr(submitter.Worker, "available_plugins", lambda: {"plugin": Plugin})
    assert ran(fit(scan, out, "--worker", "plugin")) == set(names)
    assert results(out) == expected


@pytest.mark.parametrize(("worker", "threads"), [("debug", 3), ("cf", 1)])
def test_nprocs_bounds_processes_times_threads(scan, out, tmp_path, monkeypatch, worker, threads):
    reconstruct = reconstruction.reconstruct

    def tell(*args, **options):
        (tmp_path / "threads").write_text(str(options["threads"]))
        return reconstruct(*args, **options)

    monkeypatch.setattr(reconstruction, "reconstruct", tell)
    fit(scan, out, "--worker", worker, "--nprocs", 3)
    assert int((tmp_path / "threads").read_text()) == threads


def test_the_papers_method_does_not_depend_on_them_either(scan, out, work):
    fit(scan, out, "--method", "l2l0", "--nprocs", 1)
    fit(scan, work, "--method", "l2l0", "--worker", "cf", "--chunk-size", 250)
    assert results(out) == results(work)


@pytest.mark.parametrize("link", [False, True])
def test_a_scan_replaced_with_the_same_time_and_size_is_read_again(tmp_path, out, work, link):
    dwi, other = (small_scan(tmp_path / str(seed), seed, "dwi.nii") for seed in (0, 1))
    target = dwi
    if link:
        target = dwi.rename(tmp_path / "annexed")
        dwi.symlink_to(target)
    fit(dwi, out, "-w", work)
    first, before = results(out), target.stat()
    target.write_bytes(other.read_bytes())
    os.utime(target, ns=(before.st_atime_ns, before.st_mtime_ns))
    fit(dwi, out, "-w", work)
    fit(other, tmp_path / "fresh")
    assert results(out) == results(tmp_path / "fresh") != first


def test_a_changed_table_beside_the_scan_is_noticed(tmp_path, out, work):
    dwi = small_scan(tmp_path)
    fit(dwi, out, "-w", work)
    first = results(out)
    np.savetxt(tmp_path / "dwi.bvec", np.loadtxt(tmp_path / "dwi.bvec")[[1, 0, 2]])
    fit(dwi, out, "-w", work)
    assert results(out)["peaks.nii.gz"] != first["peaks.nii.gz"]


def test_a_scan_that_changes_while_it_is_read_is_not_cached(
    tmp_path, expected, out, work, monkeypatch, capsys
):
    dwi, read = small_scan(tmp_path), scan_stages.open_scan

    def read_another(*args, **options):
        small_scan(tmp_path, seed=1)
        return read(*args, **options)

    with monkeypatch.context() as patch:
        patch.setattr(scan_stages, "open_scan", read_another)
        assert "dwi.nii.gz" in refusal(capsys, "fit", dwi, out, "-w", work)
    fit(small_scan(tmp_path), out, "-w", work)
    assert results(out) == expected


@pytest.mark.parametrize(
    "name", ["matrix.f32", "coefficients.npz", "_result.pklz", "_manifest.json"]
)
def test_truncated_entries_are_computed_again(scan, expected, out, work, name):
    fit(scan, out, "-w", work)
    for path in work.rglob(name):
        os.truncate(path, path.stat().st_size // 2)
    assert ran(fit(scan, out, "-w", work))
    assert results(out) == expected


def test_locks_of_a_dead_host_and_the_users_own_files_are_told_apart(scan, expected, out, work):
    fit(scan, out, "-w", work)
    for entry in list(work.glob("*/*-*")):
        entry.with_suffix(".lock").write_text("1\nanother-host\n")
    (work / "mine.lock").write_text("mine")
    assert not ran(fit(scan, out, "-w", work))
    assert results(out) == expected
    assert (work / "mine.lock").read_text() == "mine"


def test_a_moved_work_folder_does_not_point_back_at_the_original(scan, expected, out, work):
    fit(scan, out, "-w", work)
    moved = work.rename(work.with_name("moved"))
    fit(scan, out, "-w", moved)
    assert results(out) == expected


def test_editing_a_result_does_not_reach_the_cache(scan, expected, out, work):
    fit(scan, out, "-w", work)
    (out / "peaks.nii.gz").write_bytes(b"edited in place")
    assert not ran(fit(scan, out, "-w", work))
    assert results(out) == expected


def test_results_of_other_code_are_dropped(scan, out, work, monkeypatch):
    everything = ran(fit(scan, out, "-w", work))
    monkeypatch.setattr(cache, "CODE_VERSION", "other")
    assert ran(fit(scan, out, "-w", work)) == everything


def test_the_code_version_follows_the_source(tmp_path):
    copy = tmp_path / "pydra_fodl0"
    shutil.copytree(
        Path(pydra_fodl0.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )

    def version():
        code = "from pydra_fodl0.provenance import code_version; print(code_version())"
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)

    before = version()
    assert version() == before
    with (copy / "model" / "signal" / "sphere.py").open("a") as file:
        file.write("# changed\n")
    assert version() != before


def test_the_warning_about_a_rival_bvec_follows_that_file(tmp_path, out, work):
    dwi, phantom, bvec = small_scan(tmp_path), small_phantom(), tmp_path / "dwi.bvec"
    np.savetxt(tmp_path / "dwi.b", np.c_[phantom.bvecs, phantom.bvals])
    right = np.loadtxt(bvec)
    for vectors, is_warned in [(right, False), (right[::-1], True), (right, False)]:
        np.savetxt(bvec, vectors)
        warnings = fit(dwi, out, "-w", work)["warnings"]
        assert any("give different directions" in text for text in warnings) == is_warned
