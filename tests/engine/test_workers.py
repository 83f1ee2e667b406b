"""A study's scans share one machine."""

import json
import os
import subprocess
import sys
import time

import pytest

from pydra_fodl0 import Settings
from pydra_fodl0.engine.request import Execution, Request
from pydra_fodl0.engine.runner import run_fits
from pydra_fodl0.engine.workers import make_pool
from pydra_fodl0.stages import reconstruction
from tests.bids.studies import add_scan, describe
from tests.command import results


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_two_scans_run_at_once_and_the_last_gets_both_cores(scan, expected, tmp_path, monkeypatch):
    """The first two meet in their fits. Before its own, the third waits for their end."""
    reconstruct, plan = reconstruction.reconstruct, reconstruction.load_voxels

    def meet(*args, **options):
        with (tmp_path / "calls").open("a") as file:
            print(json.dumps([os.getpid(), options["threads"]]), file=file)
        wait_for(lambda: (tmp_path / "calls").read_text().count("\n") > 1)
        return reconstruct(*args, **options)

    def linger(voxels):
        if tmp_path / "c" in voxels.parents:
            wait_for(lambda: all((tmp_path / name / "fit.json").exists() for name in "ab"))
        return plan(voxels)

    monkeypatch.setattr(reconstruction, "reconstruct", meet)
    monkeypatch.setattr(reconstruction, "load_voxels", linger)
    requests = [Request(scan, tmp_path / name, Settings(report=False)) for name in "abc"]
    assert [outcome.error for outcome in run_fits(requests, Execution(nprocs=2))] == [None] * 3
    processes, threads = zip(
        *map(json.loads, (tmp_path / "calls").read_text().splitlines()), strict=True
    )
    assert threads == (1, 1, 2) and len(set(processes) - {os.getpid()}) == 2
    assert all(results(request.out) == expected for request in requests)


@pytest.mark.parametrize(
    ("execution", "variables", "at_once"),
    [
        (Execution(nprocs=1), {}, 1),
        (Execution(nprocs=2), {"SLURM_MEM_PER_NODE": "4000"}, 2),
        (Execution(nprocs=2, low_mem=True), {}, 1),
        (Execution(nprocs=16), {"SLURM_MEM_PER_NODE": "3000"}, 1),
        (Execution(nprocs=16), {"SLURM_MEM_PER_CPU": "256"}, 2),
    ],
)
def test_cores_and_memory_bound_the_scans_under_way(monkeypatch, execution, variables, at_once):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert make_pool(execution, 100).scans == at_once


@pytest.mark.parametrize(("start", "worker"), [("spawn", "debug"), ("forkserver", "cf")])
def test_processes_that_are_not_forked_work_and_leak_nothing(tmp_path, start, worker):
    """As on macOS, and in Python 3.14."""
    for label in "12":
        add_scan(describe(tmp_path / "bids"), f"sub-{label}_dwi.nii.gz")
    program = (
        f"import multiprocessing; multiprocessing.set_start_method({start!r});"
        "from pydra_fodl0.__main__ import launch; launch()"
    )
    words = ["bids", "bids", "out", "participant", "--no-report", "--nprocs=2", "--worker", worker]
    command = [sys.executable, "-c", program, *words]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.splitlines()[-1].startswith("2 fitted"), done.stderr
