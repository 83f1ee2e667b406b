"""The two pipelines, on phantoms whose connections and losses are known."""

import json
import runpy
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from pydra_fodl0.evaluation import phantoms, storage
from pydra_fodl0.evaluation.tissue import Tissue
from pydra_fodl0.io.images import write_image
from pydra_fodl0.pipelines.steps import Step
from tests.command import contents, fit, fodl0, image, refusal
from workflows.pydra_connectome import Connectome
from workflows.pydra_fixel_groups import FixelGroups

SHAPE = (16, 16, 6)
ALONG_X, ALONG_Y = np.s_[1:-1, 4:12], np.s_[6:10, 1:-1]
QUICK = ("--count", 300, "--register-options=-type nonlinear -nl_scale 1 -nl_lmax 2 -nl_niter 1")


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch, mrtrix):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MRTRIX_RNG_SEED", "1")
    monkeypatch.setenv("MRTRIX_NTHREADS", "0")


@pytest.fixture
def script(monkeypatch):
    def run(name, *words):
        path = str(Path(__file__).parents[2] / f"workflows/pydra_{name}.py")
        monkeypatch.setattr(sys, "argv", [path, *map(str, words)])
        runpy.run_path(path, run_name="__main__")

    return run


def _cross(seed=0, loss=0.0):
    """In grey matter, a wide bundle along x, whose loss fluid fills, and a narrow one along y."""
    fibres = np.zeros((*SHAPE, 3, 3))
    fibres[(*ALONG_X, ..., 0, 0)] = fibres[(*ALONG_Y, ..., 1, 1)] = 1
    counts = fibres.sum(axis=(-1, -2))
    fibres /= np.maximum(counts, 1)[..., None, None]
    csf = loss * fibres[..., 0, 0]
    fibres[..., 0, 0] -= csf
    csf[:3, :3] = 1
    tissue = Tissue(fibres, (counts == 0) * (1 - csf), csf)
    return phantoms.simulate(tissue, seed=seed, snr=40, spacing=(3, 3, 3))


def _ends(*numbers):
    labels = np.zeros(SHAPE, np.int32)
    labels[:2, 3:13], labels[-2:, 3:13], labels[5:11, :2], labels[5:11, -2:] = numbers
    return labels


def _json(path):
    return json.loads(Path(path).read_text())


def test_the_connectome_joins_the_ends_of_each_bundle_by_its_width(script, tmp_path, capsys):
    phantom = _cross()
    white, tissues = np.zeros(SHAPE, bool), np.zeros((*SHAPE, 5), np.float32)
    white[ALONG_X] = white[ALONG_Y] = True
    tissues[..., 0], tissues[..., 2] = ~white, white
    for name, values in (("labels.nii.gz", _ends(1, 2, 3, 4)), ("5tt.nii", tissues)):
        write_image(name, values, storage.rotate(phantom).affine)
    phantom = storage.rotate(storage.reorient(phantom, "sagittal"))
    storage.save_phantom(phantom, tmp_path / "dwi.nii.gz")
    storage.save_mask(phantom, tmp_path / "m.nii.gz")
    options = "--count", 500, "--5tt", "5tt.nii"
    script("connectome", "dwi.nii.gz", "--mask", "m.nii.gz", "labels.nii.gz", "out", *options)
    assert np.array_equal(image("out/5tt.nii.gz"), tissues)
    matrix = np.loadtxt("out/connectome.csv", delimiter=",")
    assert matrix[0, 1] + matrix[2, 3] > 0.9 * np.triu(matrix).sum()
    assert 1.4 < matrix[0, 1] / matrix[2, 3] < 3
    assert np.loadtxt("out/mu.txt") > 0 and not list(tmp_path.glob("out/*/"))
    assert Path("out/report.html").exists() and _json("out/fit.json")["inputs"]["mask"]
    account = _json("out/streamlines.json")
    assert account["kept"] == 500 and account["joining_two_regions"] > 250
    assert sum(account["rejected"].values()) == pytest.approx(account["generated"] - 500, abs=5)
    assert f"Of {account['generated']:,} streamlines" in capsys.readouterr().out


def test_the_connectome_is_a_task_too(tmp_path):
    phantom = _cross()
    write_image("labels.nii", _ends(1, 2, 3, 4), phantom.affine)
    files = {
        "labels": tmp_path / "labels.nii",
        "mask": storage.save_mask(phantom, tmp_path / "m.nii"),
    }
    task = Connectome(dwi=storage.save_phantom(phantom, tmp_path / "dwi.nii"), **files, count=100)
    matrix = np.loadtxt(task(cache_root=tmp_path / "cache").matrix, delimiter=",")
    assert matrix[0, 1] + matrix[2, 3] > 0.8 * np.triu(matrix).sum()


def test_a_finished_fit_takes_its_nuclei_and_nodes_from_carried_labels(tmp_path, capsys):
    phantom = _cross()
    dwi = storage.save_phantom(phantom, tmp_path / "dwi.nii")
    fit(dwi, "fit", "--mask", storage.save_mask(phantom, tmp_path / "mask.nii"))
    dwi.unlink()
    assert "Pass --labels" in refusal(capsys, "connectome", "fit", "out")
    labels = _ends(1001, 2001, 1002, 2002)
    labels[3, 5:8], labels[12, 5:8], labels[6:10, 12:] = 2, 41, 10
    write_image("fit/tracts_labels.nii.gz", labels, phantom.affine)
    before = contents("fit")
    assert fodl0("connectome", "fit", "out", "--count", 300) == 0
    assert np.loadtxt("out/nodes.tsv", skiprows=1)[:, 1].tolist() == [10, 1001, 1002, 2001, 2002]
    matrix, tissues = np.loadtxt("out/connectome.csv", delimiter=","), image("out/5tt.nii.gz")
    assert matrix[0, 2] > matrix[2, 4]  # the bundle along y ends in the thalamus
    deep = tissues[..., 1] > 0
    assert deep[7:9, 13:15, 1:-1].all() and not deep[labels != 10].any()
    assert contents("fit") == before
    assert "Pass --overwrite" in refusal(capsys, "connectome", "fit", "out")

    assert "five volumes" in refusal(capsys, "connectome", "fit", "own", "--5tt", "mask.nii")
    write_image("far.nii", tissues, phantom.affine + 500 * np.eye(4, k=3))
    assert "outside the fitted" in refusal(capsys, "connectome", "fit", "own", "--5tt", "far.nii")


def _losses(mrtrix, out):
    """Of the bundle along x, and of that along y."""

    def fixels(name):
        mrtrix("mrconvert", f"{out}/stats/{name}.mif", f"{name}.nii")
        return nib.load(f"{name}.nii").get_fdata().squeeze()

    directions, effect, controls = map(fixels, ["directions", "abs_effect_t1", "beta0"])
    bundles = (np.abs(directions[:, axis]) > 0.95 for axis in (0, 1))
    return [effect[bundle].sum() / controls[bundle].sum() for bundle in bundles]


def test_the_task_shows_the_loss_in_one_bundle_only(mrtrix, tmp_path):
    for seed in range(4):
        phantom = _cross(seed, loss=0.4 * (seed % 2))
        phantom = replace(phantom, data=phantom.data * (1 + seed))
        phantom = storage.reorient(phantom, ("RAS", "LPS", "sagittal")[seed % 3])
        storage.save_phantom(phantom, tmp_path / f"in/{seed}/dwi.nii")
        storage.save_mask(phantom, tmp_path / f"in/{seed}/mask.nii")
    outputs = FixelGroups(
        scans=sorted(tmp_path.glob("in/*/dwi.nii")),
        masks=sorted(tmp_path.glob("in/*/mask.nii")),
        names=[f"sub-{seed}" for seed in range(4)],
        in_first=[True, False] * 2,
        template_options="-type rigid -rigid_scale 1 -rigid_lmax 2 -rigid_niter 1",
        register_options=QUICK[2].partition("=")[2],
        count=300,
        shuffles=6,
    )(cache_root=tmp_path / "cache")
    out = Path(outputs.stats).parent
    np.testing.assert_allclose(_losses(mrtrix, out), [0.4, 0], atol=0.1)
    assert len(outputs.reports) == len(list((out / "reports").iterdir())) == 4
    assert (
        _json(outputs.shared_response)["axial"] == _json(outputs.summaries[3])["response"]["axial"]
    )
    assert "only 6 ways" in _json(out / "summary.json")["warnings"][0]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Four controls and four patients, a patient with a serious finding, and one with no age."""
    root = tmp_path_factory.mktemp("study")
    lines = ["participant_id\tgroup\tage"]
    for seed in range(10):
        lines.append(f"sub-{seed}\t{('control', 'patient')[seed % 2]}\t{(7 * seed) % 11 + 30}")
        folder = root / f"out/sub-{seed}/dwi"
        if seed < 8:
            phantom = _cross(seed, loss=0.4 * (seed % 2))
            dwi = storage.save_phantom(phantom, root / f"sub-{seed}/dwi/sub-{seed}_dwi.nii")
            shared = ["--response", root / "out/sub-0/dwi/response.json"] if seed else []
            fit(dwi, folder, "--mask", storage.save_mask(phantom, root / "mask.nii"), *shared)
        else:
            shutil.copytree(root / "out/sub-1/dwi", folder, ignore=shutil.ignore_patterns("sub-*"))
        record = _json(folder / "fit.json")
        if seed == 9:
            record["findings"] = [
                {"code": "flipped-axis", "severity": "serious", "message": "Bad."}
            ]
        (folder / f"sub-{seed}_model-fodl0_fit.json").write_text(json.dumps(record))
    lines[9] = "sub-8\tcontrol\tn/a"
    (root / "participants.tsv").write_text("\n".join(lines))
    return root / "out"


def test_a_bids_study_is_compared_without_its_bad_scans_and_resumes(
    study, mrtrix, monkeypatch, capsys
):
    words = "fixels", study, "out", *QUICK, "--covariates", "age", "--shuffles", 200
    words += "--template", study / "sub-0/dwi/fod.nii.gz"
    run = Step.run
    with monkeypatch.context() as patch:
        patch.setattr(
            Step, "run", lambda s, *w, **k: run(s, *w, *["-no"] * (w[0] == "fixelcfestats"), **k)
        )
        assert fodl0(*words) == 1
    assert "fixelcfestats failed" in capsys.readouterr().err
    assert fodl0(*words) == 0
    printed, progress = capsys.readouterr()
    assert "registering sub-7: done before" in progress and "Left out sub-9: Bad." in printed
    summary = _json("out/summary.json")
    assert summary["groups"] == {"control": 4, "patient": 4} and not summary["warnings"]
    assert list(summary["left_out"]) == ["sub-8", "sub-9"]
    lower, higher = summary["tests"]
    assert lower["significant"] > 100 > higher["significant"]
    assert lower["relative_difference"] == pytest.approx(0.4, abs=0.1)
    np.testing.assert_allclose(_losses(mrtrix, "out"), [0.4, 0], atol=0.1)
    assert Path("out/design.tsv").read_text().startswith("name\tcontrol\tpatient\tage\nsub-0\t1\t0")
    assert 'id="significant"' in Path("out/summary.html").read_text()
    assert Path("out/template.mif").exists() and not Path("out/fodl0-steps").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--register-options=-tpye rigid"], 'unknown option "-tpye"'),
        (["--register-options=-type rigid"], "--register-options cannot be used"),
        (["--template-options=-type bent"], "--template-options cannot be used"),
        (["--covariates", "height"], "no column height. It has age, group"),
        (["--covariates", "group"], "cannot be told apart"),
        (["--group-column", "age"], "needs two groups"),
        (["--exclude", "sub-1", "sub-3", "sub-5"], "two or more subjects"),
        (["--exclude", "sub-77"], "has no sub-77"),
        (["--select", "ses-2"], "no fit with ses-2"),
    ],
)
def test_bad_options_are_refused_before_any_step(study, capsys, words, message):
    assert message in refusal(capsys, "fixels", study, "out", *words)
    assert not Path("out").exists()


def test_a_table_with_one_group_is_refused(script, capsys):
    Path("subjects.tsv").write_text("name\tgroup\tdwi\na\tcontrol\tdwi.nii")
    with pytest.raises(SystemExit):
        script("fixel_groups", "subjects.tsv", "out")
    assert "needs two groups" in capsys.readouterr().err
