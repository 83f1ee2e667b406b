"""The Slurm worker and array, on the two-node cluster that ``.ci/local-slurm.sh`` starts."""

import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from pydra.compose import python
from pydra.engine import Submitter

from pydra_fodl0 import InputError, Settings
from pydra_fodl0.cli import main
from pydra_fodl0.engine.request import Execution, Request
from pydra_fodl0.engine.runner import run_fits
from pydra_fodl0.engine.slurm import scheduler
from pydra_fodl0.engine.slurm.worker import SlurmWorker
from pydra_fodl0.evaluation import phantoms, storage
from pydra_fodl0.tasks.environment import threads
from tests.command import fit, refusal, small_scan

ROOT = Path(__file__).parents[2]
ARRAY_SCRIPT = ROOT / "workflows" / "slurm_array.sh"
FODL0 = Path(sys.executable).with_name("fodl0")


def _slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout.split()


@pytest.fixture
def job_name(tmp_path):
    """A name for this test's jobs. Never a real cluster: only the one made for tests."""
    conf = Path(os.environ.get("SLURM_CONF", ""))
    if not (conf.is_file() and "ClusterName=local\n" in conf.read_text()):
        pytest.skip("no test cluster: start one with .ci/local-slurm.sh, and eval its env")
    name = f"test-{os.getpid()}-{time.monotonic_ns()}"
    yield name
    _slurm("scancel", f"--name={name}")


@pytest.fixture
def scan(tmp_path):
    return small_scan(tmp_path)


@pytest.fixture(scope="module")
def local_peaks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    fit(small_scan(folder), folder / "out")
    return (folder / "out/peaks.nii.gz").read_bytes()


def _jobs(name, states):
    return _slurm("squeue", "-h", f"--name={name}", f"--states={states}", "-o", "%i")


def _await_job(name, states):
    for _ in range(1200):
        if jobs := _jobs(name, states):
            return jobs[0]
        time.sleep(0.1)
    pytest.fail(f"no job became {states}")


def _command(scan, name, sbatch="", out="out"):
    """A quick fit on the cluster, with its folders beside the scan."""
    words = ["fit", scan, scan.parent / out, "-w", scan.parent / f"{out} work", "--no-report"]
    return [*map(str, words), "--worker", "slurm", f"--sbatch-args=-J {name} {sbatch}"]


def _on_nodes(folder, code, module="numba"):
    """The sbatch argument that makes a job's import of a module run this code instead."""
    (folder / "node").mkdir()
    (folder / "node" / f"{module}.py").write_text(code)
    return shlex.quote(f"--export=ALL,PYTHONPATH={folder / 'node'}:{ROOT}")


def _stand_in(name, folder, monkeypatch, *lines):
    """A command of Slurm's that runs these lines, and then says that it timed out."""
    (path := folder / "bin" / name).parent.mkdir()
    ending = "echo 'error: Socket timed out on send/recv operation' >&2; exit 1"
    path.write_text("\n".join(["#!/bin/sh", *lines, ending]))
    path.chmod(0o755)
    monkeypatch.setenv("PATH", f"{path.parent}:{os.environ['PATH']}")


def test_chunks_give_the_local_result_under_any_name(job_name, scan, local_peaks, monkeypatch):
    monkeypatch.setattr("pydra.engine.job.Job.run", None)  # no task may run in the submitter
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(scan / "home"))  # not even root can write under a file
    out = 'it\'s "$HOME" `id` 100%j \\n é'
    assert main([*_command(scan, job_name, out=out), "--chunk-size", "600"]) == 0
    assert (scan.parent / out / "peaks.nii.gz").read_bytes() == local_peaks
    assert len(_jobs(job_name, "all")) == 4  # before the chunks, two of them, and after


def test_each_small_scan_is_one_job_and_fails_by_itself(job_name, scan):
    broken = storage.save_phantom(phantoms.bundle_phantom(), scan.with_name("cut.nii.gz"))
    broken.write_bytes(broken.read_bytes()[:-20_000])
    settings = Settings(report=False)
    requests = [Request(dwi, dwi.with_suffix(".out"), settings) for dwi in (broken, scan)]
    failed, done = run_fits(requests, Execution(worker="slurm", sbatch_args=f"-J {job_name}"))
    assert done.record["voxel_counts"]["fitted"] > 0
    assert isinstance(failed.error, InputError)
    assert str(failed.error) == str(run_fits(requests[:1], Execution())[0].error)
    assert len(_jobs(job_name, "all")) == 2


@pytest.mark.parametrize(
    "code, cause",
    [
        ("raise ImportError('no Numba on this node')", "ImportError: no Numba on this node"),
        ("import os; os.kill(os.getpid(), 9)", "was killed by signal 9"),
    ],
)
def test_a_failed_job_gives_its_cause(job_name, scan, capsys, code, cause):
    assert main(_command(scan, job_name, _on_nodes(scan.parent, code))) == 1
    message = capsys.readouterr().err
    assert cause in message and f"Slurm job {_jobs(job_name, 'all')[0]}" in message


@pytest.mark.parametrize(
    "ending, cause",
    [("scancel {}", "was cancelled"), ("scontrol update JobId={} EndTime=now+1", "its time limit")],
)
def test_a_lost_job_gives_its_cause_and_is_not_requeued(job_name, scan, capsys, ending, cause):
    stall = _on_nodes(scan.parent, "import time; time.sleep(600)")
    with ThreadPoolExecutor() as pool:
        ended = pool.submit(lambda: _slurm(*ending.format(_await_job(job_name, "R")).split()))
        assert main(_command(scan, job_name, f"--time=5 {stall}")) == 1
        ended.result()
    message = capsys.readouterr().err
    assert cause in message and "Traceback" not in message
    assert not _jobs(job_name, "PD,R")


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_cancels_the_jobs(job_name, scan, interrupt):
    def listen():  # a test run in the background inherits an ignored SIGINT
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen([FODL0, *_command(scan, job_name, "--hold")], preexec_fn=listen) as run:
        job = _await_job(job_name, "PD")
        run.send_signal(interrupt)
    assert run.returncode == 128 + interrupt
    assert _jobs(job_name, "CA") == [job]


@pytest.mark.parametrize("work", [[], ["-w", "work"]])
def test_a_rerun_cancels_only_the_jobs_that_a_killed_run_left(job_name, scan, work, monkeypatch):
    monkeypatch.chdir(scan.parent)
    here = ["fit", scan.name, "out", "--no-report", *work]
    queued = ["--worker", "slurm", f"--sbatch-args=-J {job_name} --hold"]
    with subprocess.Popen([FODL0, *here, *queued]) as run:
        leftover = _await_job(job_name, "PD")
        run.kill()
    other = _slurm("sbatch", "--parsable", "--hold", "-J", job_name, "-D", scan.parent, "--wrap=:")
    assert main(here) == 0
    assert _jobs(job_name, "CA") == [leftover] and _jobs(job_name, "PD") == other


@pytest.mark.parametrize("sbatch, cores", [("", 1), ("--cpus-per-task=2", 2)])
def test_threads_follow_the_allocation(job_name, tmp_path, monkeypatch, sbatch, cores):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")  # of a submitter that is itself a job
    worker = SlurmWorker(sbatch_args=f"-J {job_name} {sbatch}", poll_delay=0.2)
    with Submitter(cache_root=tmp_path, worker=worker) as submit:
        assert submit(python.define(threads)()).outputs.out == cores


@pytest.mark.parametrize("sbatch, cores", [("", "2"), ("-c1", "1")])
def test_nprocs_asks_for_cores_unless_sbatch_is_told(job_name, scan, sbatch, cores):
    main([*_command(scan, job_name, f"{sbatch} {_on_nodes(scan.parent, 'exit(1)')}"), "--nprocs=2"])
    assert _slurm("squeue", "-h", f"--name={job_name}", "--states=all", "-o", "%c") == [cores]


STALL_ON_THE_SPARE_NODE = """
import os, pathlib, time
if os.environ["SLURMD_NODENAME"] == "spare" and os.environ["SLURM_JOB_NAME"] == {name!r}:
    from pydra_fodl0.tasks import manifest
    write = manifest.write

    def stall(folder, *rest):
        if {stage!r} in (folder.parent / "journal" / folder.name).read_text():
            pathlib.Path({flag!r}).with_suffix(f".{{os.getpid()}}").touch()
            time.sleep(600)
        write(folder, *rest)

    manifest.write = stall
"""


def _lose_the_spare_node(flag):
    """Kill its daemon and its job, with no word to the controller, once the job holds a lock."""
    for _ in range(3000):
        if found := list(flag.parent.glob(f"{flag.name}.*")):
            break
        time.sleep(0.1)
    job = psutil.Process(int(found[0].suffix[1:]))
    daemon = int(Path(os.environ["SLURM_CONF"]).with_name("slurmd-spare.pid").read_text())
    for process in (psutil.Process(daemon), job.parent(), job):
        process.kill()
    for lock in flag.parent.glob("out work/*/*.lock"):  # as a lock of another machine would read
        if str(job.pid) in (text := lock.read_text()).split():
            lock.write_text(text.replace(socket.gethostname(), "spare"))
    # The controller would conclude this by itself, after five minutes.
    _slurm("scontrol", "update", "NodeName=spare", "State=DOWN", "Reason=test")


@pytest.mark.parametrize("stage", ["response", "reconstruct"])
def test_a_fit_outlasts_the_loss_of_a_node(job_name, scan, local_peaks, capsys, stage):
    flag = scan.with_name("stalled")
    code = STALL_ON_THE_SPARE_NODE.format(name=job_name, stage=stage, flag=str(flag))
    on_nodes = _on_nodes(scan.parent, code, module="sitecustomize")
    with ThreadPoolExecutor() as pool:
        lost = pool.submit(_lose_the_spare_node, flag)
        try:
            status = main([*_command(scan, job_name, f"-p pair {on_nodes}"), "--chunk-size=600"])
            lost.result()
        finally:
            _slurm(ROOT / ".ci/local-slurm.sh", "start", Path(os.environ["SLURM_CONF"]).parent)
    assert status == 0 and "was lost with its node" in capsys.readouterr().err
    assert (scan.parent / "out/peaks.nii.gz").read_bytes() == local_peaks
    assert (len(_jobs(job_name, "NF")), len(_jobs(job_name, "CD"))) == (1, 4)


def test_a_job_that_can_never_start_is_cancelled_with_its_reason(job_name, scan, capsys):
    assert main(_command(scan, job_name, "-p brief --time=10")) == 2
    assert "(PartitionTimeLimit: 10:00 is over the 1:00" in capsys.readouterr().err
    assert len(_jobs(job_name, "CA")) == 1


@pytest.mark.parametrize(
    ("reason", "partitions", "limit", "is_hopeless"),
    [
        ("PartitionTimeLimit", "local,brief", "30:00", False),
        ("PartitionConfig", "local,brief", "1:00", False),
        ("PartitionConfig", "local", "1:00", True),
        ("Dependency", "brief", "1-00:00:00", True),
        ("Priority", "brief", "1:00", False),
    ],
)
def test_a_job_is_given_up_only_if_none_of_its_partitions_can_take_it(
    job_name, reason, partitions, limit, is_hopeless
):
    status = scheduler.Status("PENDING", reason, partitions, limit)
    assert bool(scheduler.why_hopeless(status)) == is_hopeless


def test_a_job_for_two_partitions_waits_its_turn_in_the_one_that_suits(job_name, tmp_path):
    _slurm("sbatch", "-J", job_name, "-c2", "-o/dev/null", "--wrap=sleep 3")
    worker = SlurmWorker(sbatch_args=f"-J {job_name} -p local,brief --time=30", poll_delay=0.2)
    with Submitter(cache_root=tmp_path, worker=worker) as submit:
        assert submit(python.define(threads)()).outputs.out == 1


@pytest.mark.parametrize("gets_through", [False, True])
def test_a_timeout_of_sbatch_is_outlasted_and_makes_one_job(
    job_name, tmp_path, monkeypatch, gets_through
):
    real, once = shutil.which("sbatch"), tmp_path / "once"
    lines = [f'mkdir {once} 2>/dev/null || exec {real} "$@"', f'{real} "$@"' * gets_through]
    _stand_in("sbatch", tmp_path, monkeypatch, *lines)
    worker = SlurmWorker(sbatch_args=f"-J {job_name}", poll_delay=0.2)
    with Submitter(cache_root=tmp_path, worker=worker) as submit:
        assert submit(python.define(threads)()).outputs.out == 1
    assert once.exists() and len(_jobs(job_name, "all")) == 1


def test_only_unended_jobs_hold_a_work_folder_while_squeue_fails(
    job_name, scan, monkeypatch, capsys
):
    on_cluster = _command(scan, job_name, _on_nodes(scan.parent, "exit(1)"))
    assert main(on_cluster) == 1
    _stand_in("squeue", scan.parent, monkeypatch)
    here = on_cluster[: on_cluster.index("--worker")]
    (cache,) = scan.parent.glob("out work/*")
    (unended := cache / "slurm_scripts/job").mkdir()
    assert main(here) == 1 and f"may still be using {cache}" in capsys.readouterr().err
    unended.rmdir()
    assert main(here) == 0


def test_polling_outlasts_a_silent_controller(job_name, tmp_path, monkeypatch):
    silences, statuses = iter(range(3)), scheduler.statuses

    def flaky():
        if next(silences, None) is not None:
            raise scheduler.Unavailable("squeue failed")
        return statuses()

    monkeypatch.setattr(scheduler, "statuses", flaky)
    worker = SlurmWorker(sbatch_args=f"-J {job_name}", poll_delay=0.2)
    with Submitter(cache_root=tmp_path, worker=worker) as submit:
        assert submit(python.define(threads)()).outputs.out == 1
    assert scheduler.recall(_jobs(job_name, "all")[0]) == "COMPLETED"


def test_a_refusal_of_sbatch_is_bad_input(job_name, scan, capsys):
    assert main(_command(scan, job_name, "--partition=absent")) == 2
    assert "invalid partition" in capsys.readouterr().err


@pytest.fixture
def study(tmp_path):
    """Of which ``--session-label a b`` chooses three scans, of two participants."""
    root = tmp_path / "my study"
    for subject, session in ("1a", "1b", "1c", "2c", "3b"):
        folder = root / f"sub-{subject}/ses-{session}/dwi"
        small_scan(folder, name=f"sub-{subject}_ses-{session}_dwi.nii.gz")
    (root / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.10.0"}')
    return root


def _fitted_once_ended(job_name, out, jobs):
    while _jobs(job_name, "PD,R,CG"):
        time.sleep(0.2)
    assert len(_jobs(job_name, "CD")) == jobs, [p.read_text() for p in out.parent.glob("*.out")]
    return sorted(path.name[:11] for path in out.rglob("*param-peaks*.nii.gz"))


def test_the_array_runs_each_level_in_turn_on_the_chosen_scans(job_name, study, monkeypatch):
    monkeypatch.chdir(study.parent)
    out = study.with_name("it's $out")
    options = ["--no-report", "--common-response", "--session-label", "a", "b"]
    sbatch = f"--sbatch-args=-J {job_name} -c1 --mem-per-cpu=1G"
    assert main(["array", "--tasks", "9", sbatch, study.name, out.name, *options]) == 0
    assert _fitted_once_ended(job_name, out, 4) == ["sub-1_ses-a", "sub-1_ses-b", "sub-3_ses-b"]
    logs = [log.read_text() for log in sorted(out.parent.glob("slurm-*_*.out"))]
    assert [("sub-3" in log, "study's response" in log) for log in logs] == [(0, 1), (1, 1)]
    assert len(next(out.glob("group*.tsv")).read_text().splitlines()) == 1 + 3


def test_an_array_that_its_partition_cannot_run_is_refused_whole(job_name, study, capsys):
    words = ["array", study, study.with_name("out"), f"--sbatch-args=-J {job_name} -p brief"]
    assert "2:00:00 is over the 1:00" in refusal(capsys, *words, "--common-response")
    assert not _jobs(job_name, "PD,R")


def test_an_array_over_the_submit_limit_leaves_no_job(job_name, study, monkeypatch, capsys):
    real = shutil.which("sbatch")
    lines = [f'case "$*" in *--array*) ;; *) exec {real} "$@";; esac']
    lines += ["echo 'sbatch: error: QOSMaxSubmitJobPerUserLimit' >&2; exit 1"]
    _stand_in("sbatch", study.parent, monkeypatch, *lines)
    words = ["array", study, study.with_name("out"), f"--sbatch-args=-J {job_name} --hold"]
    assert "--tasks under 3" in refusal(capsys, *words, "--common-response")
    assert _jobs(job_name, "all") == _jobs(job_name, "CA") != []


def test_an_array_of_some_participants_keeps_the_studys_response_and_summary(
    study, monkeypatch, capsys
):
    """The jobs' commands run here, as they are submitted."""
    out, levels = study.with_name("out"), []

    def run_now(script, name, arguments, fixed):
        words = shlex.split(script.splitlines()[-1].replace("$SLURM_ARRAY_TASK_ID", "1"))
        assert main(words[words.index("bids") :]) == 0
        levels.append(name)
        return "1"

    monkeypatch.setattr(scheduler, "submit", run_now)
    monkeypatch.setattr(scheduler, "check_installed", lambda: None)
    monkeypatch.setattr(scheduler, "statuses", dict)
    shutil.rmtree(study / "sub-1")
    words = ["array", str(study), str(out), "--common-response", "--no-report", "--tasks=1"]
    assert main(words) == 0
    response = (out / "study_response.json").read_bytes()
    assert main([*words, "--participant-label", "2", "--overwrite"]) == 0
    assert levels[3:] == ["fodl0-participant", "fodl0-group"]
    assert (out / "study_response.json").read_bytes() == response
    assert (out / "group_quality.tsv").read_text().count("\tfitted\t") == 2
    assert "is kept: it rests on" in capsys.readouterr().err


def test_the_array_script_takes_any_range_without_gaps(job_name, study):
    out = study.with_name("it's $out")
    sbatch = ["sbatch", "--array=4-5", "-J", job_name, "-c1", "--mem=1G", ARRAY_SCRIPT]
    env = os.environ | {"PATH": f"{FODL0.parent}:{os.environ['PATH']}"}
    words = [*sbatch, study, out, "--no-report", "--participant-label", "2", "3"]
    subprocess.run(words, cwd=study.parent, env=env, check=True)
    assert _fitted_once_ended(job_name, out, 2) == ["sub-2_ses-c", "sub-3_ses-b"]


@pytest.mark.parametrize("choice", ["", "--session-label a b", "--participant-label 2"])
def test_the_shares_add_up_to_the_plain_command(study, capsys, choice):
    def listed(*share):
        words = [str(study), str(study.with_name("out")), "participant", "--dry-run", *share]
        assert main(["bids", *words, *choice.split()]) == 0
        return re.findall(r"^(\S+): would be fitted", capsys.readouterr().out, re.MULTILINE)

    shared = [label for number in (1, 2) for label in listed(f"--share={number}/2")]
    assert sorted(shared) == listed() != []


@pytest.mark.parametrize(
    ("words", "fault"),
    [
        ("array --participant-label 7", "no participant sub-7"),
        ("array --sbatch-args=--arr=1-2", "--array would upset"),
        ("array --worker slurm", "Slurm jobs already"),
        ("array --common-response --response r.json", "Choose one"),
        ("bids group --share 1/2", "takes no --share"),
    ],
)
def test_a_bad_array_is_refused_before_it_is_queued(study, capsys, monkeypatch, words, fault):
    monkeypatch.setattr(scheduler, "submit", None)
    command, *options = words.split()
    assert fault in refusal(capsys, command, study, study.with_name("out"), *options)


@pytest.mark.parametrize(
    "sbatch",
    ["-e log", "--error=log", "-olog", "--array=1-3", "--arr=0-3", "--out log", "-HW", "--time='5"],
)
def test_arguments_that_would_break_the_worker_are_refused(sbatch):
    with pytest.raises(InputError, match="sbatch argument"):
        SlurmWorker(sbatch_args=sbatch)


def test_arguments_are_split_but_not_expanded():
    text = "--comment='a $B' --exclusive -A lab --wait-all-nodes=1"
    words = scheduler.split_arguments(text, scheduler.RESERVED)
    assert words == ["--comment=a $B", "--exclusive", "-A", "lab", "--wait-all-nodes=1"]


def test_a_machine_without_slurm_is_refused(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="sbatch is not on the PATH"):
        SlurmWorker()
