import json
import os
import subprocess
import sys
import tracemalloc
from dataclasses import asdict, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import DataSink, Node, Workflow
from threadpoolctl import threadpool_info, threadpool_limits

from pydra_fodl0 import InputError, Settings, interfaces, tasks
from pydra_fodl0.evaluation import phantoms, storage
from pydra_fodl0.interfaces import base, init_fodl0_wf
from pydra_fodl0.interfaces.memory import PROCESS_GB
from pydra_fodl0.io.names import IMAGES
from pydra_fodl0.stages.stage import Stage
from pydra_fodl0.workflow import Fit
from tests.command import unusable_scan

QUICK = Settings(method="l2l0", report=False)


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    phantom = storage.reorient(phantoms.bundle_phantom((14, 14, 6)), "sagittal")
    return storage.save_phantom(phantom, tmp_path / "my scan" / "dwi.nii")


def _run(settings, plugin="Linear", **files):
    """Run nested in another workflow. Returns the folder that every output was sunk into."""
    fit = init_fodl0_wf(settings)
    fit.inputs.inputnode.trait_set(**files)
    sink = Node(
        DataSink(base_directory=str(Path("out").absolute()), parameterization=False), name="sink"
    )
    outer = Workflow("outer", base_dir=Path("work").absolute())
    for name in fit.get_node("outputnode").inputs.get():
        outer.connect(fit, f"outputnode.{name}", sink, f"@{name}")
    outer.config["execution"] |= {"poll_sleep_duration": 0.05, "crashdump_dir": str(Path.cwd())}
    outer.run(plugin, {"n_procs": 2})
    return Path("out")


def _image(path):
    return np.asarray(nib.load(path).dataobj).copy()


def _run_times():
    return {path: path.stat().st_mtime_ns for path in Path("work").rglob("*.nii.gz")}


def test_there_is_an_interface_for_each_task():
    assert set(interfaces.__all__) == {*tasks.__all__, "init_fodl0_wf"}
    for name in tasks.__all__:
        outputs = {field.name for field in getattr(tasks, name).Outputs.__attrs_attrs__}
        assert set(getattr(interfaces, name).output_spec().get()) == outputs - {
            "_cache_dir",
            "_node",
        }


def test_multiproc_gives_what_pydra_gives(scan, tmp_path):
    settings = Settings(chunk_size=400, lmax=6, exports=("fsl", "mrtrix"))
    out = _run(settings, "MultiProc", dwi=scan)
    outputs = Fit(dwi=scan, **asdict(settings))(cache_root=tmp_path / "pydra")
    images = list(Path(outputs.peaks).parent.glob("*.nii.gz"))
    assert len(images) >= len(IMAGES) and _image(outputs.peaks).any()
    for image in images:
        assert (out / image.name).read_bytes() == image.read_bytes(), image.name
    for folder in map(Path, outputs.exports):
        for file in folder.rglob("*.*"):
            assert (out / file.relative_to(folder.parent)).read_bytes() == file.read_bytes()
    assert json.loads((out / "fit.json").read_text()) == json.loads(
        Path(outputs.summary).read_text()
    )
    assert (out / "report.html").stat().st_size > 10_000


def test_a_rerun_computes_only_after_a_change(scan, monkeypatch):
    peaks = _image(_run(QUICK, dwi=scan) / "peaks.nii.gz")
    first = _run_times()
    _run(QUICK, dwi=scan)
    assert _run_times() == first

    monkeypatch.setattr(base, "code_version", lambda: "edited")
    _run(QUICK, dwi=scan)
    assert not _run_times().items() & first.items()

    # A table that was found, not given, and that keeps its size and its time.
    bvec = scan.with_suffix(".bvec")
    status, rows = bvec.stat(), bvec.read_text().splitlines(keepends=True)
    bvec.write_text("".join(rows[::-1]))
    os.utime(bvec, ns=(status.st_atime_ns, status.st_mtime_ns))
    _run(QUICK, dwi=scan)
    assert not np.array_equal(_image("work/outer/fodl0_wf/peaks/peaks.nii.gz"), peaks)


def test_tables_are_found_beside_a_relative_link(scan):
    Path("annex").mkdir()
    scan.symlink_to(scan.rename("annex/key").absolute())
    node = Node(interfaces.ReadScan(dwi="my scan/dwi.nii"), name="read", base_dir="work")
    assert (Path(node.run().outputs.scan) / "manifest.json").is_file()


@pytest.mark.parametrize("fault", ["short table", "bad mask"])
def test_bad_input_gets_the_message_that_pydra_gives(scan, tmp_path, fault):
    files = {"dwi": scan}
    if fault == "short table":
        scan.with_suffix(".bval").write_text("0 2000 2000")
    else:
        files["mask"] = scan.with_name("mask.nii")
        files["mask"].write_text("not an image")
    with pytest.raises(InputError) as expected:
        Fit(**files, **asdict(QUICK))(cache_root=tmp_path / "pydra")
    with pytest.raises(RuntimeError) as caught:
        _run(QUICK, **files)
    assert f"InputError: {expected.value}" in str(caught.value)
    assert list(tmp_path.glob("crash-*"))


def test_a_strict_workflow_fails_on_a_serious_finding_once_it_has_written(scan, tmp_path):
    _run_in(tmp_path / "sound", init_fodl0_wf(QUICK, strict=True), scan)
    with pytest.raises(RuntimeError, match=r"InputError: The fit should not be used"):
        _run_in(tmp_path / "work", init_fodl0_wf(QUICK, strict=True), unusable_scan(tmp_path))
    assert _image(tmp_path / "work/fodl0_wf/fod/fod.nii.gz").any()


def test_an_interface_alone_raises_input_error(tmp_path):
    with pytest.raises(InputError, match=r"absent\.nii"):
        interfaces.ReadScan(dwi=tmp_path / "absent.nii").run(cwd=tmp_path)


def test_ignored_options_are_recorded(scan):
    out = _run(replace(QUICK, beta=0.3), dwi=scan, sigma_map=scan)
    first, second = json.loads((out / "fit.json").read_text())["warnings"][:2]
    assert first.startswith("--beta has no effect") and second.startswith("--sigma has no effect")


def test_the_warning_about_a_rival_bvec_follows_that_file(scan):
    phantom = phantoms.bundle_phantom((14, 14, 6))
    np.savetxt(scan.with_suffix(".b"), np.c_[phantom.bvecs, phantom.bvals])
    for is_warned in (False, True):
        node = Node(interfaces.ReadScan(dwi=scan), name="read", base_dir="work")
        manifest = Path(node.run().outputs.scan, "manifest.json").read_text()
        assert ("give different directions" in manifest) == is_warned
        np.savetxt(scan.with_suffix(".bvec"), np.loadtxt(scan.with_suffix(".bvec"))[::-1])


def test_every_field_has_help():
    for interface in (getattr(interfaces, name) for name in tasks.__all__):
        for spec in (interface.input_spec(), interface.output_spec()):
            assert [name for name in spec.get() if not spec.trait(name).desc] == []


def test_each_node_claims_the_memory_and_threads_that_it_uses(tmp_path, monkeypatch):
    """The grid is large and nearly empty, so that its arrays outweigh those of a fixed size."""
    phantom = phantoms.bundle_phantom((14, 14, 6))
    small = nib.load(storage.save_phantom(phantom, tmp_path / "dwi.nii"))
    data = np.pad(np.asarray(small.dataobj), [(0, 86), (0, 86), (0, 54), (0, 0)])
    nib.save(nib.Nifti1Image(data, small.affine), tmp_path / "dwi.nii")
    used, blas, run = {}, set(), Stage.run

    def measure(stage, given, **engine):
        blas.update(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        tracemalloc.start()
        made = run(stage, given, **engine)
        used[stage.task] = tracemalloc.get_traced_memory()[1] / 2**30, engine["threads"]
        tracemalloc.stop()
        return made

    settings = replace(QUICK, lmax=10, exports=("fsl",))
    warm = storage.save_phantom(phantom, tmp_path / "warm.nii")  # imports and kernels are no arrays
    _run_in(tmp_path / "warm", init_fodl0_wf(settings), warm)
    monkeypatch.setattr(Stage, "run", measure)
    fit = init_fodl0_wf(settings, num_threads=2)
    with threadpool_limits(2):
        nodes = _run_in(tmp_path / "work", fit, tmp_path / "dwi.nii")
    claims = {node.interface.stage.task: (node.mem_gb_runtime, node.n_procs) for node in nodes}
    for task, (arrays, threads) in used.items():
        assert arrays < claims[task][0] - PROCESS_GB + 0.02 and threads == claims[task][1], task
    assert claims["WriteFod"][0] > PROCESS_GB + 0.1
    assert claims["Reconstruct"][0] > claims["PlanChunks"][0] and claims["Reconstruct"][1] == 2
    assert blas == {1}


def _run_in(folder, fit, dwi):
    fit.base_dir, fit.inputs.inputnode.dwi = folder, dwi
    fit.config["execution"]["crashdump_dir"] = str(folder)
    return fit.run().nodes


def test_nipype_does_not_look_online():
    program = """
import etelemetry
asked = []
etelemetry.check_available_version = lambda *args, **options: asked.append(args)
from pydra_fodl0.interfaces import init_fodl0_wf
init_fodl0_wf()
print(len(asked))
"""
    env = {name: value for name, value in os.environ.items() if not name.endswith("NO_ET")}
    done = subprocess.run([sys.executable, "-c", program], env=env, capture_output=True, text=True)
    assert done.stdout.strip() == "0", done.stderr
