"""Failures, reruns, refusals and jobs that run at once."""

import json
import shutil
import subprocess

import pytest

from pydra_fodl0._version import __version__
from pydra_fodl0.cli import build_parser
from pydra_fodl0.evaluation import phantoms, signals, storage
from tests.bids import studies
from tests.bids.studies import add_scan, describe, participant, place
from tests.command import FODL0, contents, fodl0, refusal


@pytest.fixture
def root(tmp_path):
    for label in ("01", "02"):
        add_scan(tmp_path / "bids", f"sub-{label}_dwi.nii.gz")
    return describe(tmp_path / "bids")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def fitted(out):
    return sorted(path.name.split("_model")[0] for path in out.rglob("*_fit.json"))


def test_bad_scans_are_listed_last_and_stop_no_other(root, out, capsys):
    cut = add_scan(root, "sub-00_dwi.nii.gz")
    cut.write_bytes(cut.read_bytes()[:-5000])
    place(root, "sub-01_dwi.bvec").unlink()
    add_scan(root, "sub-03_dwi.nii.gz")
    add_scan(root, "sub-03_desc-preproc_dwi.nii.gz")
    assert participant(root, out) == 2
    said = capsys.readouterr().err
    failures = said.split("1 fitted, 0 skipped, 4 failed")[1].split("\nerror: ")[1:]
    causes = ["sub-00_dwi.nii.gz", "no .bvec file", "same output names", "same output names"]
    assert all(cause in text for cause, text in zip(causes, failures, strict=True))
    assert "Traceback" not in said
    assert [path.name for path in out.glob("sub-*")] == ["sub-02"]
    assert studies.error(out, "sub-02") < 3


def test_a_fault_that_is_not_the_inputs_gives_status_1(root, out, capsys, monkeypatch):
    def sidecars(scan, out, record):
        if scan.participant == "sub-01":
            raise OSError(28, "No space left on device")
        return {}

    monkeypatch.setattr("pydra_fodl0.bids.requests.make_sidecars", sidecars)
    assert participant(root, out) == 1
    assert "error: sub-01: [Errno 28]" in capsys.readouterr().err
    assert fitted(out) == ["sub-02"]
    assert not contents(out / "sub-01")


def test_a_rerun_fits_only_what_is_missing_or_changed(root, out, capsys):
    assert participant(root, out) == 0
    before = contents(out)
    moved = shutil.copytree(root, root.with_name("moved"))
    assert participant(moved, out, "--nprocs", 1) == 0
    assert "0 fitted, 2 skipped" in capsys.readouterr().err
    assert contents(out) == before

    studies.output(out, "sub-01", "param-fod_dwimap.json").unlink()
    assert participant(root, out) == 0
    assert "1 fitted, 1 skipped" in capsys.readouterr().err
    assert contents(out).keys() == before.keys()

    add_scan(root, "sub-02_dwi.nii.gz", studies.phantom("RAS"))
    assert participant(root, out) == 0
    assert "sub-01: already finished" in capsys.readouterr().err
    assert studies.error(out, "sub-02", studies.phantom("RAS")) < 3


def test_other_settings_need_overwrite_and_leave_nothing_stale(root, out, capsys):
    one = ["--participant_label", "01"]
    assert participant(root, out, *one) == 0
    before = contents(out)
    for dry in ([], ["--dry-run"]):
        words = ["bids", root, out, "participant", "--no-report", "--method", "l2l0", *one, *dry]
        assert "--overwrite" in refusal(capsys, *words)
    assert contents(out) == before
    assert participant(root, out, *one, "--method", "l2l0", "--overwrite") == 0
    assert studies.record(out, "sub-01")["settings"]["method"] == "l2l0"
    gone = {name.split("param-")[1] for name in before.keys() - contents(out).keys()}
    maps = ("grey", "sigma", "uncertainty", "density", "totaldensity", "dispersion")
    assert gone == {f"{name}_dwimap.{end}" for name in maps for end in ("json", "nii.gz")}


def test_labels_and_filters_choose_the_scans(root, out, tmp_path, capsys):
    for entities in ("ses-a_acq-x", "ses-a_acq-y", "ses-b_acq-x"):
        add_scan(root, f"sub-03_{entities}_dwi.nii.gz")
    (root / "sub-04/anat").mkdir(parents=True)
    (tmp_path / "filter.json").write_text('{"dwi": {"acquisition": "x"}}')
    choice = ["--participant-label", "sub-03", "04", "--session-label", "a"]
    assert participant(root, out, *choice, "--bids-filter-file", tmp_path / "filter.json") == 0
    assert fitted(out) == ["sub-03_ses-a_acq-x"]
    assert "warning: sub-04 has no matching diffusion scan" in capsys.readouterr().err


def test_a_dry_run_lists_and_checks_but_writes_nothing(root, out, tmp_path, capsys):
    place(root, "sub-01_dwi.bval").rename(root / "dwi.bval")
    place(root, "sub-02_dwi.bval").write_text("0 1000")
    before = set(tmp_path.rglob("*"))
    assert participant(root, out, "--dry-run", "-w", tmp_path / "work") == 2
    said = capsys.readouterr()
    assert [line.strip() for line in said.out.splitlines()[:5]] == [
        "sub-01: would be fitted",
        "table: dwi.bval",
        "table: sub-01/dwi/sub-01_dwi.bvec",
        "frame: fsl",
        "mask: automatic",
    ]
    assert said.err.startswith("error: sub-02: ")
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("name", ["sub-02_dwi.nii.gz", "sub-02_desc-brain_mask.nii.gz"])
@pytest.mark.parametrize("damage", [lambda data: data[:-20], lambda data: data[:-8] + bytes(8)])
def test_a_dry_run_reads_each_image_to_its_end(root, out, capsys, name, damage):
    storage.save_mask(studies.phantom(), place(root, "sub-02_desc-brain_mask.nii.gz"))
    place(root, name).write_bytes(damage(place(root, name).read_bytes()))
    assert name in refusal(capsys, "bids", root, out, "participant", "--dry-run")


@pytest.mark.parametrize(
    "path", ["sub-07/dwi/sub-01", "sub-01/ses-a/dwi/sub-01_ses-b", "sub-01/ses-a/dwi/sub-01"]
)
def test_a_scan_whose_name_belies_its_folder_is_refused(root, out, capsys, path):
    storage.save_phantom(studies.phantom(), root / f"{path}_dwi.nii.gz")
    assert participant(root, out, "--dry-run") == 2
    said = capsys.readouterr()
    assert said.err.startswith(f"error: {path}: ") and "another participant or session" in said.err
    assert said.out.count("would be fitted") == 2


def test_the_flags_of_other_apps_are_taken(root, out, capsys):
    add_scan(root, "sub-03_ses-a_dwi.nii.gz")
    flags = "--skip-bids-validation --skip_bids_validator --notrack -vv --mem_mb 4000 --low-mem"
    assert participant(root, out, "--dry-run", *flags.split(), "--session-id", "a") == 0
    said = capsys.readouterr()
    assert said.out.count("would be fitted") == 1
    assert said.err.count("\n") == 1 and "--mem-mb has no effect" in said.err
    flags = "--output-resolution 1.2 --fs_license_file license.txt --output-spaces T1w MNI"
    assert participant(root, out, "--dry-run", *flags.split()) == 0
    assert capsys.readouterr().err.count("has no effect here") == 3
    parse = build_parser().parse_args
    for flag in ("--n_cpus", "--n-cpus", "--nthreads", "--nprocs"):
        assert parse(["bids", "in", "out", "group", flag, "3"]).nprocs == 3
    with pytest.raises(SystemExit, match="0"):
        parse(["bids", "--version"])
    assert capsys.readouterr().out == f"fodl0 {__version__}\n"


def test_a_result_of_another_version_is_replaced_only_when_asked(root, out, capsys):
    one = ["--participant-label", "01"]
    assert participant(root, out, *one) == 0
    record = studies.record(out, "sub-01")
    record["versions"]["code"] = "0.0.1+0"
    studies.output(out, "sub-01", "fit.json").write_text(json.dumps(record))
    before = contents(out)
    assert participant(root, out, *one) == 0
    assert "another version" in capsys.readouterr().err and contents(out) == before
    assert participant(root, out, *one, "--overwrite") == 0
    assert studies.record(out, "sub-01")["versions"]["code"] != "0.0.1+0"


@pytest.mark.parametrize("ending", ["param-fod_dwimap.json", "fsl/dyads3.nii.gz"])
def test_a_file_in_the_way_is_found_before_the_fit(root, out, capsys, ending):
    mine = studies.output(out, "sub-01", ending)
    mine.parent.mkdir(parents=True)
    mine.touch()
    said = refusal(capsys, "bids", root, out, "participant", "--export", "fsl", "--dry-run")
    assert f"{mine} exists" in said


def test_an_ignored_option_is_recorded(root, out):
    assert participant(root, out, "--method", "l2l1", "--k", 5, "--share=2/2") == 0
    assert "--k has no effect" in studies.record(out, "sub-02")["warnings"][1]


def test_a_dry_run_sees_that_l2l2_has_too_many_shells(root, out, capsys):
    made = phantoms.bundle_phantom((6, 6, 4), signals.shelled_table({1000: 12, 2000: 12}))
    add_scan(root, "sub-02_dwi.nii.gz", made)
    words = "bids", root, out, "participant", "--method", "l2l2", "--dry-run"
    assert "sub-02_dwi.nii.gz has b = 1000, 2000" in refusal(capsys, *words)
    assert fodl0(*words, "--shells", 2000) == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("bids bids participant", "is the input data set itself"),
        ("bids link/ group --overwrite", "is the input data set itself"),
        ("bids bids/sub-01 participant", "inside the input data set"),
        ("bids out participant -w bids/work", "inside the input data set"),
        ("bids other participant --overwrite", "did not make"),
        ("bids file/out participant", "cannot be written"),
        ("missing out participant", "missing is not a folder"),
        ("bids out participant --participant-label 01 3", "sub-3. It has: sub-01, sub-02."),
        ("bids out participant --session-label a", "no scan in ses-a"),
        ("bids out participant --response none.json", "none.json"),
        ("bids out participant --response file --dry-run", "file holds no numbers"),
        ("bids out response --response file", "takes no --response"),
        ("bids out participant --sigma file", "noise map of one scan"),
        ("bids out participant --bids-filter-file file", "file cannot be read as JSON"),
        ("bids out participant --worker nobody", "no worker named"),
        ("bids out group", "Run the participant level first"),
    ],
)
def test_refusals_write_nothing(root, tmp_path, capsys, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to(root)
    (tmp_path / "file").touch()
    describe(tmp_path / "other", GeneratedBy=[{"Name": "qsiprep"}])
    before = contents(tmp_path)
    assert message in refusal(capsys, "bids", *words.split())
    assert contents(tmp_path) == before and not (tmp_path / "out").exists()


def test_output_under_derivatives_keeps_what_the_user_added(root, monkeypatch):
    monkeypatch.chdir(root)
    out = root / "derivatives" / "fodl0"
    describe(out, GeneratedBy=[{"Name": "pydra-fodl0"}], Authors=["A lab"])
    (out / ".bidsignore").write_text("notes.txt")
    assert fodl0("bids", ".", "derivatives/fodl0", "participant", "--no-report") == 0
    assert fitted(out) == ["sub-01", "sub-02"]
    assert json.loads((out / "dataset_description.json").read_text())["Authors"] == ["A lab"]
    assert (out / ".bidsignore").read_text().startswith("notes.txt\n*_model-fodl0_*\n")


def test_jobs_share_one_output_and_work_folder(root, out, tmp_path):
    add_scan(root, "sub-03_ses-a_dwi.nii.gz")
    add_scan(root, "sub-03_ses-b_dwi.nii.gz")
    command = [*FODL0, "bids", root, out, "participant", "--no-report", "-w", tmp_path / "work"]
    choices = [
        ["--participant-label", "01", "02", "--worker", "cf", "--nprocs", "2"],
        ["--session-label", "a"],
        ["--session-label", "b"],
    ]
    jobs = [subprocess.Popen([*command, *choice], stderr=subprocess.PIPE) for choice in choices]
    logs = [job.communicate(timeout=600)[1] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0, 0], logs
    assert fitted(out) == ["sub-01", "sub-02", "sub-03_ses-a", "sub-03_ses-b"]
    assert len({path.read_bytes() for path in out.rglob("*param-peaks_dwimap.nii.gz")}) == 1
    assert [path.name for path in out.rglob(".*")] == [".bidsignore"]
    assert json.loads((out / "dataset_description.json").read_text())["GeneratedBy"]
