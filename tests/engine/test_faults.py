"""Runs that are killed, stopped, starved of space or raced, and what comes after."""

import errno
import fcntl
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from pydra_fodl0.engine import folders
from pydra_fodl0.stages import outputs, reconstruction
from tests.command import contents, fit, fodl0, record, refusal, results, small_scan

CHUNKS = ("--chunk-size", 300)


@contextmanager
def stalled(point, scan, out, *options):
    """A running command, and the id of the process in which it has stalled."""
    flag = out.with_name("stalled")
    words = [Path(__file__).with_name("stalling.py"), point, flag, "fit", scan, out, "--no-report"]
    with subprocess.Popen(
        [sys.executable, *map(str, [*words, *CHUNKS, *options])],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            deadline = time.monotonic() + 300
            while not flag.exists():
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            yield process, int(flag.read_text())
        finally:
            process.kill()


def is_gone(pid):
    for _ in range(200):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


@pytest.fixture
def chunks_fitted(monkeypatch):
    """The first voxel of each chunk that this process fits."""
    starts, real = [], reconstruction.reconstruct

    def spy(*args, start, **options):
        starts.append(start)
        return real(*args, start=start, **options)

    monkeypatch.setattr(reconstruction, "reconstruct", spy)
    return starts


@pytest.mark.parametrize(
    ("blow", "worker"),
    [("SIGKILL", "debug"), ("SIGINT", "debug"), ("SIGKILL", "cf"), ("SIGINT", "cf")],
)
def test_a_struck_run_resumes(scan, expected, out, work, chunks_fitted, blow, worker):
    number = getattr(signal, blow)
    options = "-w", work, "--worker", worker, "--nprocs", 1
    with stalled("fitting", scan, out, *options) as (process, fitter):
        (os.killpg if blow == "SIGINT" else os.kill)(process.pid, number)  # Ctrl-C hits the group
        said = process.communicate(timeout=60)[1]
    assert is_gone(fitter)
    if blow != "SIGKILL":
        assert process.returncode == 128 + number
        assert said.endswith(f"stopped by {blow}\n") and "Traceback" not in said
        assert not out.exists()
    assert not (out / "fit.json").exists()

    assert "noise" in fit(scan, out, "-w", work, *CHUNKS)["timings"]["reused"]
    assert len(chunks_fitted) == 2
    assert results(out) == expected


def test_a_killed_worker_is_reported_and_the_run_resumes(scan, expected, out, work):
    options = "-w", work, "--worker", "cf"
    with stalled("fitting", scan, out, *options) as (process, fitter):
        os.kill(fitter, signal.SIGKILL)
        said = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert "error: A worker process was killed" in said and "Traceback" not in said
    assert "noise" in fit(scan, out, *options, *CHUNKS)["timings"]["reused"]
    assert results(out) == expected


def test_a_stopped_run_leaves_the_earlier_result_and_no_temporary_folder(scan, out):
    fit(scan, out, "--lmax", 4)
    before = contents(out), sorted(out.iterdir())
    with stalled("fitting", scan, out, "--overwrite") as (process, _):
        assert sorted(out.iterdir()) != before[1]
        process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM
    assert (contents(out), sorted(out.iterdir())) == before


def test_a_run_killed_while_it_publishes_shows_no_record_until_the_next_mends_it(
    scan, expected, out, capsys
):
    fit(scan, out, "--lmax", 4, "--export", "fsl")
    with stalled("publishing", scan, out, "--overwrite"):
        pass
    assert not (out / "fit.json").exists()
    assert "another lmax" in refusal(capsys, "fit", scan, out, "--no-report", "--lmax", 6)
    assert record(out)["settings"]["lmax"] == 8
    assert results(out) == expected


def test_a_second_run_is_refused_unless_it_shares_nothing(scan, expected, out, work, capsys):
    other = out.with_name("other")
    with stalled("fitting", scan, out, "-w", work):
        assert f"Another run is using {out}." in refusal(capsys, "fit", scan, out)
        assert f"Another run is using {work}." in refusal(capsys, "fit", scan, other, "-w", work)
        assert not other.exists()
        fit(small_scan(out.with_name("second")), other, "-w", work)
        assert f"Another run is using {out}." in refusal(capsys, "fit", scan, out)
    assert results(other) == expected


def test_a_run_that_waits_gets_the_folder_that_another_takes_away(out, monkeypatch):
    monkeypatch.setattr(folders, "_WAIT_SECONDS", 60)

    def second():
        with folders.claim(out, shown=out, advice=""):
            return out.is_dir()

    with ThreadPoolExecutor(1) as pool:
        with folders.claim(out, shown=out, advice=""):
            waiting = pool.submit(second)
            assert not wait([waiting], timeout=0.3).done
        assert waiting.result()
    assert not out.exists()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_live_run_keeps_its_folder_and_a_dead_one_loses_it(out, monkeypatch, code):
    def fail(*args):
        raise OSError(code, os.strerror(code))

    def claim():
        with folders.claim(out, shown=out, advice=""):
            return (out / "lock").read_text()

    monkeypatch.setattr(fcntl, "flock", fail)
    monkeypatch.setattr(folders, "_LEASE_SECONDS", 2)
    monkeypatch.setattr(folders, "_WAIT_SECONDS", 0.2)
    with folders.claim(out, shown=out, advice=""), ThreadPoolExecutor(1) as pool:
        left = (out / "lock").read_text().replace(socket.gethostname(), "another-node")
        assert "Another run is using" in str(pool.submit(claim).exception())
    out.mkdir()
    (out / "lock").write_text(left)
    monkeypatch.setattr(folders, "_WAIT_SECONDS", 30)
    assert "another-node" in left and "another-node" not in claim() and not out.exists()


@pytest.mark.parametrize("worker", ["debug", "cf"])
def test_a_failed_task_is_not_remembered(scan, expected, out, work, worker, monkeypatch, capsys):
    options = "-w", work, "--worker", worker
    with monkeypatch.context() as patch:
        patch.setattr(outputs, "fod_harmonics", lambda *args: 1 / 0)
        assert fodl0("fit", scan, out, "--no-report", *options) == 1
    assert "ZeroDivisionError" in capsys.readouterr().err
    assert not out.exists()
    assert "reconstruct" in fit(scan, out, *options)["timings"]["reused"]
    assert results(out) == expected


@pytest.mark.parametrize(("worker", "limit"), [("debug", 2000), ("debug", 120_000), ("cf", 2000)])
def test_a_write_cut_short_is_not_believed(scan, out, work, worker, limit, capsys):
    """Past a file size limit, writes fail part-way, as they do on a full disk."""
    fit(scan, out, "--method", "l2l0")
    before, here = contents(out), Path.cwd()
    options = "-w", work, "--worker", worker, "--overwrite", "--lmax", 16
    if limit > 2000:
        fit(scan, out.with_name("warm"), "-w", work)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
    try:
        status = fodl0("fit", scan, out, "--no-report", *options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    said = capsys.readouterr().err
    assert status == 1
    assert "File too large" in said and str(work) in said and "Traceback" not in said
    assert (contents(out), Path.cwd()) == (before, here)
    fit(scan, out, *options)
    fit(scan, out.with_name("fresh"), "--lmax", 16)
    assert results(out) == results(out.with_name("fresh"))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no /dev/full")
def test_a_full_output_disk_leaves_the_earlier_result(
    scan, expected, out, work, monkeypatch, capsys
):
    fit(scan, out, "-w", work, "--lmax", 4)
    before, copy = contents(out), shutil.copyfile

    def copy_until_full(source, target):
        return copy(source, "/dev/full" if target.name == "fod.nii.gz" else target)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", copy_until_full)
        assert fodl0("fit", scan, out, "--no-report", "-w", work, "--overwrite") == 1
    assert "No space left on device" in capsys.readouterr().err
    assert contents(out) == before
    assert not fit(scan, out, "-w", work, "--overwrite")["timings"]["stages"]
    assert results(out) == expected
