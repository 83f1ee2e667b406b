"""In other people's environments, and called from them. ``make environments`` sets those up."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pydra_fodl0.settings import EXPORTS
from tests.command import degrees_between, fit, image, peaks, record, small_scan, unusable_scan

ROOT = Path(__file__).parents[1]
FODL0 = Path(sys.executable).with_name("fodl0")


def program(environment, name):
    path = ROOT / ".venv" / environment / "bin" / name
    if not path.exists():
        pytest.skip(f"there is no {path}: run make environments")
    return path


def run(*words, status=0, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def test_the_oldest_libraries_give_the_newests_result_on_a_real_scan(data, tmp_path):
    dwi, old, new = data / "brain_lps/dwi.nii.gz", tmp_path / "old", tmp_path / "new"
    said = run(program("oldest", "fodl0"), "fit", dwi, old, "--export", *EXPORTS).stderr
    assert "Warning" not in said
    assert record(old)["versions"]["numpy"].startswith("1.26.")
    fit(dwi, new)
    white = image(new / "white.nii.gz") > 0.5
    angles = degrees_between(peaks(old)[white][:, 0], peaks(new)[white][:, 0])
    assert white.sum() > 10_000 and np.mean(angles < 2) > 0.98
    then, now = (image(out / "total_density.nii.gz")[white] for out in (old, new))
    assert np.median(np.abs(then / now - 1)) < 0.002


def test_a_task_of_pydra_0_22_calls_us_from_its_own_environment(tmp_path):
    python, dwi = program("callers", "python"), small_scan(tmp_path)
    assert run(python, "-P", "-c", "import pydra; print(pydra.__version__)").stdout == "0.22\n"
    files = dwi, tmp_path / "dwi.bval", tmp_path / "dwi.bvec", tmp_path / "cache"
    found = run(python, ROOT / "workflows/pydra_022_task.py", FODL0, *files).stdout.strip()
    fit(dwi, tmp_path / "out")
    assert Path(found).read_bytes() == (tmp_path / "out/peaks.nii.gz").read_bytes()


def test_the_snakemake_rule_fits_the_sound_scans_and_keeps_the_others_report(tmp_path):
    small_scan(tmp_path / "scans/good")
    unusable_scan(tmp_path / "scans/bad")
    words = ["--snakefile", ROOT / "workflows/Snakefile", "--cores=2", "--keep-going"]
    words += ["--config", f"fodl0={FODL0}"]
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "home")}
    run(program("callers", "snakemake"), *words, cwd=tmp_path, env=env, status=1)
    assert image(tmp_path / "fibres/good/count.nii.gz").any()
    assert (tmp_path / "fibres/bad/report.html").exists()
    assert not (tmp_path / "fibres/bad/fod.nii.gz").exists()


def test_a_study_needs_no_call_that_only_linux_or_posix_has(tmp_path):
    """The libraries are imported first: they choose their calls by the platform's name."""
    program = """
import os, pathlib, signal, sys, tempfile
import filelock, nibabel, numba, pydra.engine, threadpoolctl
del os.getuid, os.geteuid, os.sched_getaffinity, os.sysconf, signal.SIGHUP
from pydra_fodl0.cli import main
from pydra_fodl0.model.compute import kernel_cache
assert kernel_cache._private_folder().parent == pathlib.Path(tempfile.gettempdir())
sys.exit(main(["bids", "bids", "out", "participant", "--no-report"]))
"""
    small_scan(tmp_path / "bids/sub-1/dwi", name="sub-1_dwi.nii.gz")
    run(sys.executable, "-c", program, cwd=tmp_path)
    assert json.loads(next(tmp_path.rglob("*_fit.json")).read_text())["voxel_counts"]["fitted"]
