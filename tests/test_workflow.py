"""The tasks and the workflow, as a Pydra user meets them."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from fileformats.generic import Directory, File
from fileformats.medimage import NiftiGz, NiftiGzBvec
from pydra.compose import python, shell, workflow
from pydra.tasks import fodl0
from pydra.utils import get_fields, task_help

from pydra_fodl0 import InputError, load_dictionary, tasks
from pydra_fodl0.evaluation import phantoms, signals, storage
from pydra_fodl0.workflow import Fit
from tests.command import fit, image, peaks, small_phantom, small_scan, unusable_scan


@pytest.fixture(scope="module", autouse=True)
def hashes_stay_out_of_home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYDRA_HASH_CACHE", str(tmp_path_factory.mktemp("hashes")))
        yield


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """A scan, the command's result for it, and the first tasks, each run by itself."""
    folder = tmp_path_factory.mktemp("alone")
    dwi = small_scan(folder)
    fit(dwi, folder / "out")

    def run(task):
        return task(cache_root=folder / "cache")

    def select(dwi):
        scan = run(tasks.ReadScan(dwi=dwi)).scan
        return run(tasks.SelectVoxels(scan=scan, mask=run(tasks.MakeMask(scan=scan)).mask)).voxels

    voxels = select(dwi)
    response = run(tasks.EstimateResponse(voxels=voxels)).response
    csf = run(tasks.FitCsf(voxels=voxels)).csf
    dictionary = run(tasks.BuildDictionary(voxels=voxels, response=response, csf=csf)).dictionary
    inputs = {"voxels": voxels, "dictionary": dictionary}
    return SimpleNamespace(dwi=dwi, out=folder / "out", run=run, select=select, inputs=inputs)


def test_the_tasks_alone_give_the_commands_result(alone):
    run, inputs = alone.run, alone.inputs
    assert load_dictionary(inputs["dictionary"]).matrix.shape == (31, 201)
    noise = run(tasks.EstimateNoise(**inputs)).noise
    grey = run(tasks.EstimateGrey(**inputs, noise=noise)).grey
    coefficients = run(tasks.Reconstruct(**inputs, noise=noise, grey=grey)).coefficients
    found = run(tasks.ExtractPeaks(coefficients=coefficients)).peaks
    assert isinstance(found, NiftiGz)
    assert np.array_equal(image(found), image(alone.out / "peaks.nii.gz"))


def test_chunks_merge_in_any_order_but_not_twice(alone):
    def chunk(span):
        task = tasks.Reconstruct(**alone.inputs, method="l2l0", chunk=span)
        return alone.run(task).coefficients

    spans = alone.run(tasks.PlanChunks(voxels=alone.inputs["voxels"], chunk_size=400)).chunks
    assert spans == [(0, 288), (288, 576), (576, 864)]
    merged = alone.run(tasks.MergeChunks(parts=[chunk(span) for span in spans[::-1]])).coefficients
    assert Path(merged).read_bytes() == Path(chunk(None)).read_bytes()
    with pytest.raises(InputError, match="not chunks of one reconstruction"):
        alone.run(tasks.MergeChunks(parts=[chunk((0, 288)), chunk((287, 400))]))
    with pytest.raises(InputError, match="not among the 864 voxels"):
        chunk((800, 900))


def test_files_made_for_another_scan_are_refused(alone, tmp_path):
    phantom = phantoms.bundle_phantom((8, 8, 4), signals.shelled_table({1000: 30}))
    other = alone.select(storage.save_phantom(phantom, tmp_path / "dwi.nii"))
    with pytest.raises(InputError, match=r"dictionary\.npz was made for another gradient table"):
        alone.run(tasks.Reconstruct(**alone.inputs | {"voxels": other}, method="l2l0"))

    smaller = alone.select(
        storage.save_phantom(phantoms.bundle_phantom((8, 8, 4)), tmp_path / "b.nii")
    )
    noise = alone.run(tasks.EstimateNoise(**alone.inputs | {"voxels": smaller}, sigma=9.0)).noise
    with pytest.raises(InputError, match="covers 256 voxels, not 864"):
        alone.run(tasks.EstimateGrey(**alone.inputs, noise=noise))


def test_options_that_cannot_work_are_refused(alone):
    for task, cause in [
        (tasks.EstimateNoise(**alone.inputs, sigma=1.0, sigma_map=alone.dwi), "Pass one"),
        (Fit(dwi=alone.dwi, lmax=3), "even"),
    ]:
        with pytest.raises(InputError, match=cause):
            alone.run(task)


def test_reconstruct_estimates_the_noise_and_grey_that_it_lacks(alone):
    coefficients = alone.run(tasks.Reconstruct(**alone.inputs)).coefficients
    assert Path(coefficients).read_bytes() == (alone.out / "coefficients.npz").read_bytes()


def test_ignored_options_are_warned_of(alone):
    with pytest.warns(UserWarning, match="beta has no effect"):
        alone.run(tasks.Reconstruct(**alone.inputs, method="l2l0", beta=0.3))
    summary = alone.run(Fit(dwi=alone.dwi, method="l2l0", sigma=3.0, report=False)).summary
    assert "--sigma has no effect on the l2l0 method" in Path(summary).read_text()


def count_fibres(peaks: NiftiGz, mask: NiftiGz) -> int:
    return int(np.count_nonzero(image(peaks)[image(mask) > 0][:, ::3]))


CountFibres = python.define(count_fibres, outputs=["fibres"], name="CountFibres")


def pipeline(dwi: NiftiGzBvec) -> tuple[int, NiftiGz, File]:
    fitted = workflow.add(fodl0.Fit(dwi=dwi, chunk_size=500, report=False))
    counted = workflow.add(CountFibres(peaks=fitted.peaks, mask=fitted.mask))
    return counted.fibres, fitted.fod, fitted.summary


Pipeline = workflow.define(pipeline, outputs=["fibres", "fod", "summary"], name="Pipeline")


@pytest.mark.parametrize("worker", ["debug", "cf"])
def test_the_workflow_nests_in_a_users_own(alone, tmp_path, worker):
    outputs = Pipeline(dwi=alone.dwi)(cache_root=tmp_path, worker=worker)
    assert outputs.fibres == np.count_nonzero(peaks(alone.out)[..., 0]) > 0
    assert np.array_equal(image(outputs.fod), image(alone.out / "fod.nii.gz"))


def test_a_strict_fit_fails_on_a_serious_finding_once_it_has_written(alone, tmp_path):
    assert alone.run(Fit(dwi=alone.dwi, method="l2l0", report=False, strict=True)).peaks
    with pytest.raises(InputError, match=r"(?s)see \S+report\.html.*impossible-response"):
        Fit(dwi=unusable_scan(tmp_path), method="l2l0", strict=True)(cache_root=tmp_path / "cache")
    assert {"peaks", "fod", "fa"} <= {p.name.split(".")[0] for p in tmp_path.rglob("*.nii.gz")}


Deconvolve = shell.define(
    "dwi2fod csd <dwi:medimage/nifti-gz> <response:generic/file> <out|fod:generic/file$fod.nii> "
    "-grad <grad:generic/file>"
)
Interface = shell.define("5tt2gmwmi <tissues:medimage/nifti-gz> <out|seeds:generic/file$seeds.nii>")


def into_mrtrix(dwi: NiftiGz, grad: File) -> tuple[File, File]:
    fitted = workflow.add(Fit(dwi=dwi, grad=grad, exports=("mrtrix",), report=False))
    theirs = workflow.add(Deconvolve(dwi=dwi, grad=grad, response=fitted.response_csd), name="csd")
    return theirs.fod, workflow.add(Interface(tissues=fitted.five_tissues), name="seeds").seeds


def test_the_tissues_and_responses_wire_to_mrtrix(alone, tmp_path, mrtrix):
    phantom = small_phantom()
    np.savetxt(grad := tmp_path / "grad.b", np.c_[phantom.bvecs, phantom.bvals])
    pipeline = workflow.define(into_mrtrix, outputs=["fod", "seeds"])
    outputs = pipeline(dwi=alone.dwi, grad=grad)(cache_root=tmp_path / "cache")
    integrals = image(outputs.fod)[..., 0] * np.sqrt(4 * np.pi)
    assert np.median(integrals[phantom.counts == 1]) == pytest.approx(1, abs=0.15)
    assert image(outputs.seeds).shape == integrals.shape


def test_the_workflow_splits_over_scans(alone, tmp_path):
    scans = [small_scan(tmp_path, seed=1), alone.dwi]
    outputs = Fit(report=False).split(dwi=scans)(cache_root=tmp_path / "cache")
    same = [np.array_equal(image(p), image(alone.out / "peaks.nii.gz")) for p in outputs.peaks]
    assert same == [False, True]


def test_a_library_run_notices_a_changed_table_beside_the_scan(tmp_path):
    dwi = small_scan(tmp_path)

    def run():
        return Fit(dwi=dwi, method="l2l0", report=False)(cache_root=tmp_path / "cache")

    first = run()
    assert (first.report, first.sigma, first.five_tissues, first.exports) == (None, None, None, [])
    assert run().peaks == first.peaks
    np.savetxt(tmp_path / "dwi.bvec", np.loadtxt(tmp_path / "dwi.bvec")[[1, 0, 2]])
    assert not np.array_equal(image(run().peaks), image(first.peaks))


def swap_axes(dwi):
    bvec = dwi.with_name("dwi.bvec")
    np.savetxt(bvec, np.loadtxt(bvec)[[1, 0, 2]])


def table_of(scan):
    return json.loads(Path(scan, "manifest.json").read_text())["directions"]


def test_a_split_fit_follows_a_mended_table(tmp_path):
    scans = [small_scan(tmp_path / name) for name in "ab"]
    swap_axes(scans[1])
    fits = Fit(method="l2l0", report=False).split(dwi=scans)
    right, wrong = map(image, fits(cache_root=tmp_path / "cache").peaks)
    assert not np.array_equal(right, wrong)
    swap_axes(scans[1])
    mended = fits(cache_root=tmp_path / "cache").peaks
    assert np.array_equal(image(mended[1]), right)
    assert fits(cache_root=tmp_path / "cache").peaks == mended


def read(dwi: NiftiGz) -> Directory:
    return workflow.add(tasks.ReadScan(dwi=dwi)).scan


def read_with_tables(dwi: NiftiGzBvec) -> Directory:
    return workflow.add(tasks.ReadScan(dwi=dwi)).scan


def run_given(task: tasks.ReadScan) -> Directory:
    return workflow.add(task).scan


Read, ReadWithTables, RunGiven = map(workflow.define, (read, read_with_tables, run_given))
WAYS = {
    "split": lambda dwi, run: run(tasks.ReadScan().split(dwi=[dwi])).scan[0],
    "split option": lambda dwi, run: run(tasks.ReadScan(dwi=dwi).split(b0_threshold=[9])).scan[0],
    "paired": lambda dwi, run: run(
        tasks.ReadScan().split(("dwi", "bval"), dwi=[dwi], bval=[dwi.with_name("dwi.bval")])
    ).scan[0],
    "typed": lambda dwi, run: run(ReadWithTables(dwi=dwi)).out,
    "typed and split": lambda dwi, run: run(ReadWithTables().split(dwi=[dwi])).out[0],
    "task as input": lambda dwi, run: run(RunGiven(task=tasks.ReadScan(dwi=dwi))).out,
}


@pytest.mark.filterwarnings("error:.*found beside the scan")
@pytest.mark.parametrize(("way", "worker"), [*((way, "debug") for way in WAYS), ("split", "cf")])
def test_a_mended_table_is_read_however_the_task_is_run(tmp_path, way, worker):
    def run(task):
        return task(cache_root=tmp_path / "cache", worker=worker)

    # Pydra reuses the wiring of a user's workflow, paths and all, for files of equal contents.
    dwi = small_scan(tmp_path, seed=10 + list(WAYS).index(way))
    before = table_of(WAYS[way](dwi, run))
    swap_axes(dwi)
    after = table_of(WAYS[way](dwi, run))
    assert before != after == table_of(tasks.ReadScan(dwi=dwi)(cache_root=tmp_path / "new").scan)


def test_a_workflow_that_cannot_see_the_table_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match=r"dwi\.bval was found beside the scan.*result of read "):
        Read(dwi=small_scan(tmp_path))(cache_root=tmp_path / "cache")


def test_an_option_changed_after_a_run_takes_effect(alone):
    task = Fit(dwi=alone.dwi, method="l2l0", report=False)
    alone.run(task)
    task.lmax = 4
    assert image(alone.run(task).fod).shape[3] == 15


def test_every_field_has_help():
    for task in (getattr(fodl0, name) for name in fodl0.__all__):
        fields = [*get_fields(task), *get_fields(task.Outputs)]
        assert {field.name for field in fields if not field.help} <= {"function", "constructor"}
        assert task.__doc__
    assert "weight of the l1 term" in "".join(task_help(Fit))


def test_the_namespace_has_every_task():
    assert set(fodl0.__all__) == {"Fit", *tasks.__all__}
    assert all(getattr(fodl0, name) is getattr(tasks, name) for name in tasks.__all__)


def test_a_fit_with_its_kernels_built_imports_no_scipy(alone, tmp_path):
    """An array method in a kernel would bring in Numba's compiler, and SciPy with it."""
    script = f"""
import sys
from pydra_fodl0.cli import main
assert main(["fit", {str(alone.dwi)!r}, {str(tmp_path / "out")!r}, "--no-report"]) == 0
assert "scipy.linalg" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_library_run_needs_neither_network_nor_home(alone, tmp_path):
    """The hook ends the process before any look-up or connection is made.

    The home is a file, in which not even root can make a folder.
    """
    script = f"""
import os, sys
def forbid(event, args):
    if event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.connect"):
        os._exit(9)
sys.addaudithook(forbid)
from pydra.tasks.fodl0 import Fit
Fit().split(dwi=[{str(alone.dwi)!r}])(cache_root={str(tmp_path)!r})
assert "etelemetry" not in sys.modules
"""
    unset = ("NO_ET", "PYDRA_HASH_CACHE", "XDG_CACHE_HOME")
    env = {name: value for name, value in os.environ.items() if name not in unset}
    env["HOME"] = str(alone.dwi)
    assert subprocess.run([sys.executable, "-c", script], env=env).returncode == 0
