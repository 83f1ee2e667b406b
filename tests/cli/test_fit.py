"""``fodl0 fit`` and ``fodl0 demo``: their options, messages and outputs."""

import os
import pty
import re
import shutil
import subprocess
import sys
import termios
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import pydra_fodl0
from pydra_fodl0.evaluation import phantoms, signals, storage
from pydra_fodl0.io.images import write_image
from tests.command import (
    FODL0,
    contents,
    fit,
    fodl0,
    image,
    peaks,
    record,
    refusal,
    results,
    small_phantom,
    small_scan,
)

SHARED_IMAGES = {"peaks", "fod", "count", "csf", "sum", "nmse", "mask"}
SHARED_IMAGES |= {"white", "fa", "md", "response_voxels", "csf_voxels", "ad", "rd", "colour_fa"}
SHARED_IMAGES |= {"missing"}
REFINED_IMAGES = {"grey", "density", "dispersion", "uncertainty", "sigma", "total_density"}


@pytest.fixture(scope="module")
def dwi(tmp_path_factory):
    return small_scan(tmp_path_factory.mktemp("scan"))


@pytest.fixture(scope="module")
def default(dwi):
    """The output folder of a fit with no options."""
    assert fodl0("fit", dwi, dwi.parent / "out") == 0
    return dwi.parent / "out"


def volume(path, values):
    write_image(path, np.asarray(values, np.float32), small_phantom().affine)
    return path


def test_the_outputs_lie_on_the_scans_grid(dwi, default):
    images = {f"{name}.nii.gz" for name in SHARED_IMAGES | REFINED_IMAGES}
    others = {"response.json", "coefficients.npz", "report.html", "fit.json"}
    assert set(contents(default)) == images | others
    for name in images:
        assert image(default / name).shape[:3] == nib.load(dwi).shape[:3]
        assert np.isfinite(image(default / name)).all()
        np.testing.assert_allclose(nib.load(default / name).affine, nib.load(dwi).affine)


def test_the_maps_agree_with_the_peaks_and_the_truth(default):
    maps = {n: image(default / f"{n}.nii.gz") for n in ("count", "csf", "grey", "sum", "sigma")}
    lengths, phantom = np.linalg.norm(peaks(default), axis=-1), small_phantom()
    assert np.all(np.diff(lengths, axis=-1) <= 1e-6)
    assert np.array_equal(np.count_nonzero(lengths, axis=-1), maps["count"])
    assert np.array_equal(lengths > 0, image(default / "uncertainty.nii.gz") > 0)
    np.testing.assert_allclose(lengths.sum(-1) + maps["csf"] + maps["grey"], maps["sum"], atol=1e-4)
    assert np.median(np.abs(lengths - np.linalg.norm(phantom.truth, axis=-1))[lengths > 0]) < 0.1
    assert np.abs(maps["csf"] - phantom.csf).mean() < 0.1
    assert np.median(maps["sigma"]) == pytest.approx(phantom.sigma, rel=0.2)


def test_the_record(dwi, default):
    result = record(default)
    assert result["versions"]["pydra-fodl0"] == pydra_fodl0.__version__
    assert result["versions"]["numpy"] == np.__version__
    assert pydra_fodl0.Settings(**result["settings"]) == pydra_fodl0.Settings()
    assert result["inputs"]["bval"] == str(dwi.with_name("dwi.bval"))
    assert result["gradient_frame"] == "fsl"
    assert result["voxel_counts"]["fitted"] == image(default / "mask.nii.gz").sum()
    assert result["quality"]["mean_count"] == pytest.approx(image(default / "count.nii.gz").mean())
    assert result["timings"]["report"] > 0


def test_the_array_function_gives_the_same_peaks(dwi, default):
    bvals, bvecs = (np.loadtxt(dwi.with_name(name)) for name in ("dwi.bval", "dwi.bvec"))
    result = pydra_fodl0.fit(image(dwi), bvals, bvecs.T, affine=nib.load(dwi).affine, frame="fsl")
    np.testing.assert_allclose(result.peaks, peaks(default), atol=1e-5)


def test_the_saved_response_reads_back(dwi, default, tmp_path):
    fit(dwi, tmp_path, "--response", default / "response.json")
    assert np.array_equal(peaks(tmp_path), peaks(default))
    assert image(default / "response_voxels.nii.gz").any()
    assert not image(tmp_path / "response_voxels.nii.gz").any()


def test_a_response_in_mrtrix_form_is_used(dwi, tmp_path):
    ours = fit(dwi, tmp_path / "a", "--export", "mrtrix")["response"]
    theirs = fit(dwi, tmp_path / "b", "--response", tmp_path / "a/mrtrix/response.txt")["response"]
    assert theirs["axial"] == pytest.approx(ours["axial"], rel=0.02)
    assert not image(tmp_path / "b/response_voxels.nii.gz").any()


def test_sigma_as_a_number_and_as_a_map(dwi, tmp_path):
    fit(dwi, tmp_path / "a", "--sigma", 55)
    fit(dwi, tmp_path / "b", "--sigma", volume(tmp_path / "map.nii", np.full((12, 12, 6), 55)))
    assert np.all(image(tmp_path / "a/sigma.nii.gz") == 55)
    assert np.array_equal(peaks(tmp_path / "a"), peaks(tmp_path / "b"))


def test_masks_are_obeyed(dwi, tmp_path):
    phantom, inside = small_phantom(), np.ones((12, 12, 6))
    inside[:2] = 0
    water = phantom.csf > 0.9
    masks = "--mask", volume(tmp_path / "m.nii", inside), "--csf-mask"
    fit(dwi, tmp_path / "out", *masks, volume(tmp_path / "c.nii", water))
    assert np.array_equal(image(tmp_path / "out/mask.nii.gz"), inside)
    assert not image(tmp_path / "out/fod.nii.gz")[:2].any()
    chosen = image(tmp_path / "out/csf_voxels.nii.gz") > 0
    assert chosen.any() and water[chosen].all()


def test_the_papers_method_and_its_options(dwi, tmp_path):
    fit(dwi, tmp_path, "--method", "l2l0", "--k", 2, "--directions", 60, "--lmax", 12)
    assert {path.name[:-7] for path in tmp_path.glob("*.nii.gz")} == SHARED_IMAGES
    assert image(tmp_path / "fod.nii.gz").shape[3] == 91
    saved = pydra_fodl0.load_coefficients(tmp_path / "coefficients.npz")
    assert saved.k == 2 and 30 < saved.coefficients.atoms.max() < 60


def test_the_baselines(dwi, tmp_path):
    sums = [
        fit(dwi, tmp_path / str(beta), "--method", "l2l1", "--beta", beta)["quality"]["median_sum"]
        for beta in (0.05, 0.5)
    ]
    assert sums[1] < 0.8 * sums[0]
    fit(dwi, tmp_path / "csd", "--method", "l2l2")
    saved = pydra_fodl0.load_coefficients(tmp_path / "csd/coefficients.npz")
    assert saved.coefficients.harmonics.shape[1] == 45


def test_table_options(tmp_path):
    table = signals.shelled_table({80: 6, 1000: 20, 2000: 20, 3000: 20})
    phantom = phantoms.bundle_phantom((8, 8, 4), table)
    dwi = storage.save_phantom(phantom, tmp_path / "dwi.nii")
    np.savetxt(tmp_path / "grad.txt", np.c_[phantom.bvecs, phantom.bvals])
    np.savetxt(tmp_path / "world.txt", phantom.bvecs)
    common = "--b0-threshold", 100, "--shells"
    result = fit(dwi, tmp_path / "a", *common, "1000,3000", "--grad", tmp_path / "grad.txt")
    assert [round(shell["b"]) for shell in result["shells"]] == [1000, 3000]
    assert result["volumes"]["unweighted"] == 7
    pair = "--bval", tmp_path / "dwi.bval", "--bvec", tmp_path / "world.txt"
    result = fit(dwi, tmp_path / "b", *common, 1000, 3000, *pair, "--bvec-frame", "world")
    assert result["gradient_frame"] == "world"
    np.testing.assert_allclose(peaks(tmp_path / "a"), peaks(tmp_path / "b"), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--sbatch-args=--time=5", "without --worker slurm"),
        ("--sbatch-args --time=5", "without --worker slurm"),
        ("--worker nobody", "cf, debug"),
        ("--lmax 7", "even"),
        ("--sigma nan", "sigma must be"),
        ("--export afni", "mrtrix, dipy, fsl"),
        ("--mask missing.nii", "missing.nii does not exist"),
        ("--response .", "is a folder"),
        ("--shells 700", "700"),
    ],
)
def test_bad_options_are_refused(dwi, tmp_path, capsys, options, cause):
    assert cause in refusal(capsys, "fit", dwi, tmp_path / "out", *options.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("refined", "--beta 0.1"),
        ("l2l0", "--sigma 5 --no-spatial"),
        ("l2l1", "--k 8 --sigma empty.nii"),
        ("l2l2", "--directions 100 --csf-mask empty.nii"),
    ],
)
def test_an_ignored_option_only_adds_a_warning(dwi, tmp_path, monkeypatch, method, options):
    monkeypatch.chdir(tmp_path)
    volume(tmp_path / "empty.nii", np.zeros((12, 12, 6)))
    usual = fit(dwi, "plain", "--method", method)["warnings"]
    warnings = fit(dwi, "out", "--method", method, *options.split())["warnings"]
    flags = [text.split(" has no effect")[0] for text in warnings if text not in usual]
    assert flags == re.findall(r"--\S+", options)
    assert results("out") == results("plain")


@pytest.mark.parametrize("options", ["--nprocs 0", "--shells high", "--method best"])
def test_bad_usage_has_status_2(dwi, tmp_path, options):
    with pytest.raises(SystemExit, match="2"):
        fodl0("fit", dwi, tmp_path, *options.split())


@pytest.mark.parametrize("worker", ["debug", "cf"])
@pytest.mark.parametrize("fault", ["empty mask", "text as mask", "broken response"])
def test_bad_input_found_inside_a_worker(dwi, tmp_path, capsys, worker, fault):
    bad = tmp_path / "bad.nii.gz"
    volume(bad, np.zeros((12, 12, 6))) if fault == "empty mask" else bad.write_text('{"format": ')
    options = f"--{fault.split()[-1]}", bad, "--worker", worker
    said = refusal(capsys, "fit", dwi, tmp_path / "new" / "out", *options)
    assert "mask" in said if fault == "empty mask" else "bad.nii.gz" in said
    assert list(tmp_path.iterdir()) == [bad]


def test_a_log_gets_plain_lines_and_the_warnings(dwi, tmp_path, capsys):
    slab = np.zeros((12, 12, 6))
    slab[..., 2] = 1
    result = fit(dwi, tmp_path / "out", "--mask", volume(tmp_path / "slab.nii", slab))
    printed = capsys.readouterr()
    assert not printed.out and "\r" not in printed.err
    lines = printed.err.splitlines()
    assert lines[0] == "reading the scan" and "fitting voxels: 100%" in lines
    assert result["warnings"] and all(f"warning: {text}" in lines for text in result["warnings"])


def test_a_terminal_gets_a_bar_and_a_read_only_home_is_no_obstacle(dwi, tmp_path):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    env = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
    command = [*FODL0, "fit", dwi, tmp_path]
    with subprocess.Popen(command, stderr=terminal, env=env | {"HOME": os.devnull}) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # the terminal closes
            while part := os.read(screen, 4096):
                shown += part
    os.close(screen)
    assert process.returncode == 0, shown
    assert re.search(rb"\rdrawing the report +100%\|", shown)


def imported_by(*words):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *FODL0[1:], *words], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))


def test_help_and_version_import_nothing_heavy():
    for words, text in [(["fit", "--help"], "--lmax"), (["--version"], pydra_fodl0.__version__)]:
        printed, modules = imported_by(*words)
        assert text in printed
        assert "argparse" in modules and not modules & {"numpy", "pydra", "numba"}


def test_a_plain_fit_imports_only_what_it_needs(dwi, tmp_path):
    _, modules = imported_by("fit", dwi, tmp_path, "--no-report")
    assert "numba" in modules
    assert not modules & {"dipy", "matplotlib", "bids", "pandas", "tqdm", "etelemetry", "jinja2"}


def test_the_demo_finds_the_fibres_and_spares_a_scan_in_its_way(tmp_path, capsys):
    assert fodl0("demo", tmp_path) == 0
    printed = capsys.readouterr().out
    assert 0 < float(re.search(r"angular error +([\d.]+)", printed)[1]) < 4
    assert float(re.search(r"success rate +(\d+)", printed)[1]) > 90
    assert image(tmp_path / "count.nii.gz").max() >= 2
    assert image(tmp_path / "csf_voxels.nii.gz").any()
    assert fodl0("demo", tmp_path) == 0

    small_scan(tmp_path / "phantom")
    before = contents(tmp_path)
    assert "is not the demo's" in refusal(capsys, "demo", tmp_path)
    assert contents(tmp_path) == before


def test_lists_may_come_before_the_paths(dwi, tmp_path):
    options = "--no-report", "--shells", 0, 2000, "--export", "fsl", "mrtrix"
    assert fodl0("fit", *options, dwi, tmp_path) == 0
    settings = record(tmp_path)["settings"]
    assert (settings["shells"], settings["exports"]) == ([0, 2000], ["fsl", "mrtrix"])


def test_a_scan_with_no_attenuation_is_refused_by_name(tmp_path, capsys):
    phantom = small_phantom()
    flat = replace(phantom, data=np.full_like(phantom.data, 100))
    dwi = storage.save_phantom(flat, tmp_path / "flat.nii.gz")
    assert refusal(capsys, "fit", dwi, tmp_path / "out").startswith("flat.nii.gz: No voxel")


def test_only_the_first_run_compiles_and_it_says_so(dwi, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    (tmp_path / "fodl0").mkdir()
    for kernel in Path(pydra_fodl0.__file__).parent.glob("model/compute/__pycache__/*.nbc"):
        if kernel.stat().st_size > 100_000:  # the small ones make the point in less time
            shutil.copy(kernel, tmp_path / "fodl0")
    command = [*FODL0, "fit", dwi, tmp_path / "out", "--method", "l2l0", "--no-report"]
    logs = [
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
        for _ in range(2)
    ]
    assert ["compiling (first run only)" in log for log in logs] == [True, False]
