"""The benchmark still runs, on a tiny phantom. What it measures is not judged here."""

import subprocess
import sys
from pathlib import Path

import pytest

from pydra_fodl0.evaluation import phantoms, storage

ROOT = Path(__file__).parents[2]


def test_the_benchmark_prints_a_row_for_each_measure(mrtrix, tmp_path):
    pytest.importorskip("spams", reason="SPAMS is not installed")
    storage.save_phantom(phantoms.bundle_phantom((14, 14, 4)), scan := tmp_path / "dwi.nii.gz")
    options = ["--brain", scan, "--short-brain", scan, "--side", "14", "--repeats", "1"]
    parts = ["--parts", "brain", "study", "shells", "memory", "solver"]
    command = [sys.executable, "-m", "benchmark", *options, *parts]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = [row.split(" | ") for row in done.stdout.splitlines()[2:]]
    assert len(rows) == 7
    assert all(float(row[2].split()[0]) > 0 for row in rows)
