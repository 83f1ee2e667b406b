"""Tracts in the BIDS app, and the group's tables."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pydra_fodl0.bids.group.rows import Row
from pydra_fodl0.bids.names import BidsScan
from pydra_fodl0.bids.tracts.level import summarise_tracts
from pydra_fodl0.bids.tracts.people import read_people
from pydra_fodl0.engine.slurm import array
from pydra_fodl0.errors import InputError
from tests.bids import studies
from tests.command import contents, fodl0, refusal
from tests.tracts import head

FIT = SimpleNamespace(given_response="one", bvals=[1000], settings={"method": "refined"})


def read(path):
    return pd.read_csv(path, sep="\t", index_col="scan")


def test_tracts_are_added_to_a_finished_study_without_refitting(tmp_path, capsys):
    root, out = studies.describe(tmp_path / "bids"), tmp_path / "out"
    studies.add_scan(root, "sub-01_ses-a_run-2_dwi.nii.gz", head.scan())
    (root / "participants.tsv").write_text("participant_id\tage\nsub-01\t31\n")
    atlas = head.save_atlas(tmp_path / "atlas")
    assert "not a folder" in refusal(capsys, "bids", root, out, "participant", "--atlas", out)
    assert "not a folder" in refusal(capsys, "array", root, out, "--atlas", out)
    assert not out.exists() and studies.participant(root, out) == 0
    assert "--atlas first" in refusal(capsys, "bids", root, out, "group", "--controls", "01")
    before = contents(out)
    assert studies.participant(root, out, "--atlas", atlas) == 0
    assert contents(out).items() > before.items()
    assert "there are 1" in refusal(capsys, "bids", root, out, "group", "--controls", "01")
    row = read(out / "group_tracts.tsv").loc["sub-01_ses-a_run-2"]
    assert (row.age, row.status, row.tracts_status) == (31, "fitted", "sound")
    assert row.IFOF_L_density == pytest.approx(0.85, abs=0.2)
    nodes = pd.read_csv(out / "group_tracts_profiles.csv")
    assert nodes.groupby(["subjectID", "sessionID"]).size().to_dict() == {
        ("sub-01", "ses-a_run-2"): 800
    }
    assert studies.participant(root, out, "--overwrite", "--method", "l2l2") == 0
    assert "is of an earlier fit" in capsys.readouterr().err


def test_an_array_hands_the_options_to_its_jobs(tmp_path, monkeypatch):
    root, queued = studies.describe(tmp_path / "bids"), []
    studies.add_scan(root, "sub-01_dwi.nii.gz")
    monkeypatch.setattr(array, "submit_study", lambda words, *_, **__: queued.extend(words) or {})
    options = ["--atlas", str(head.save_atlas(tmp_path / "atlas")), "--controls", "01"]
    assert fodl0("array", root, tmp_path / "out", "--tasks", 2, *options) == 0
    assert queued[-4:] == options


@pytest.fixture
def study(tmp_path):
    """Density falls with age. 01 to 20 are controls, and 21 has lost part of one tract."""
    done = head.save_fit(tmp_path / "done")
    assert fodl0("tracts", done, "--bundles", head.save_atlas(tmp_path / "bundles")) == 0
    root, out, rng, rows = tmp_path / "bids", tmp_path / "out", np.random.default_rng(1), []
    ages = {n: 20 + 3 * n if n <= 20 else 25 for n in range(1, 27)} | {22: 85}
    for number, session in [*((n, "a") for n in ages), (1, "b")]:
        dwi = studies.place(root, f"sub-{number:02}_ses-{session}_dwi.nii.gz")
        dwi.parent.mkdir(parents=True)
        rows.append(Row(scan := BidsScan(root, dwi), fit=FIT))
        place = shutil.copytree(done, out / scan.folder)
        table = pd.read_csv(done / "tracts.tsv", sep="\t", index_col="tract")
        table["density"] = 0.9 - 0.005 * ages[number] + rng.normal(0, 0.01, len(table))
        table.loc["CST_L", "density"] -= 0.12 * (number in (21, 23))
        table["coverage"] = np.where((table.index == "CST_L") & (number == 23), 0.6, 1)
        table.to_csv(place / "tracts.tsv", sep="\t")
        for path in [*place.glob("tracts*"), place / "fit.json"]:
            path.rename(place / scan.output_name(path.name))
    lines = [
        f"sub-{n:02}\t{'n/a' if n == 24 else age}\t{'control' if n <= 20 else 'ms'}\tx"
        for n, age in ages.items()
    ]
    (root / "participants.tsv").write_text(
        "\n".join(["participant_id\tage\tgroup\tstatus", *lines])
    )
    head.save_image(out / "sub-25/ses-a/dwi/fa.nii.gz", head.BRAIN)
    rows[25].fit, rows[25].status = None, "failed"
    return rows, root, out


def test_the_damaged_tract_stands_out_and_age_does_not(study):
    rows, root, out = study
    summarise_tracts(*study, ["group=control"], ["age"], overwrite=False)
    z, table = read(out / "group_tracts_z.tsv"), read(out / "group_tracts.tsv")
    assert z.flagged.dropna().get("sub-21_ses-a") == "CST_L" and z.flagged.count() <= 5
    assert z.CST_L_density_z["sub-21_ses-a"] < -5 and abs(z.CST_L_density_z["sub-22_ses-a"]) < 3
    unscored = z.index[z.CST_L_density_z.isna()].tolist()
    assert unscored == [f"sub-{n}_ses-a" for n in (23, 24, 25, 26)]
    assert z.reference.sum() == 20 and z.reference["sub-01_ses-b"] == 0
    assert table.tracts_status.iloc[23:26].tolist() == ["sound", "stale", "missing"]
    assert table.CST_L_density.isna().tolist() == table.outlier.astype(bool).tolist()
    assert set(table.participant_status) == {"x"} and len(table) == len(rows)
    assert {*json.loads((out / "group_tracts.json").read_text())} == {"scan", *table}
    page = (out / "group_tracts.html").read_text()
    assert page.split('class="case', 1)[1].split("</a>")[0].endswith("sub-21_ses-a")
    assert "sub-24_ses-a. No z-scores, for want of age" in page

    before = contents(out)
    summarise_tracts(*study, [], [], overwrite=False)
    assert contents(out) == before
    summarise_tracts(*study, [], [], overwrite=True)
    assert not (out / "group_tracts_z.tsv").exists()

    (root / "sub-21/sub-21_sessions.tsv").write_text("session_id\tage\nses-a\t49\n")
    summarise_tracts(*study, [f"{n:02}" for n in range(1, 21)], ["age"], overwrite=False)
    assert abs(read(out / "group_tracts_z.tsv").CST_L_density_z["sub-21_ses-a"]) < 3


def test_controls_and_covariates_that_name_nothing_are_refused(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\tgroup\n01\t89+\tHC\n02\t5\tms")
    for controls, covariates, message in [
        (["group=hc"], [], "Its values are HC, ms"),
        (["kind=HC"], [], "kind is needed"),
        (["03"], [], "has no sub-03"),
        (["01"], ["sex"], "sex is needed"),
        (["01"], ["age"], "89"),
    ]:
        with pytest.raises(InputError, match=message):
            read_people(tmp_path, controls, covariates)
