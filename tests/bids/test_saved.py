"""A finished study that is moved, copied or damaged."""

import csv
import json
import os
import shutil

import pytest

from pydra_fodl0.engine.results.damage import is_damaged
from pydra_fodl0.settings import EXPORTS
from tests.bids import studies
from tests.bids.studies import add_scan, describe, participant, place
from tests.command import contents, fodl0, small_scan, unusable_scan


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    top = tmp_path_factory.mktemp("finished")
    for label in "12":
        add_scan(describe(top / "bids"), f"sub-{label}_dwi.nii.gz")
    assert fodl0("bids", top / "bids", top / "out", "response") == 0
    assert participant(top / "bids", top / "out") == 0
    return top


def copy(source, target, *, as_release_0_2=False):
    shutil.copytree(source, target)
    for path in target.rglob("*_fit.json") if as_release_0_2 else ():
        record = json.loads(path.read_text())
        del record["folder"]
        path.write_text(json.dumps(record))
    return target


def statuses(top, out="out"):
    assert fodl0("bids", top / "bids", top / out, "group") == 0
    with (top / out / "group_quality.tsv").open(encoding="utf-8") as file:
        return [row["status"] for row in csv.DictReader(file, delimiter="\t")]


@pytest.mark.parametrize("is_old", [False, True])
def test_a_copy_is_judged_by_its_own_response_and_scans(finished, tmp_path, is_old):
    first, second = (copy(finished, tmp_path / name, as_release_0_2=is_old) for name in "ab")
    assert statuses(first) == ["fitted", "fitted"]
    shutil.rmtree(first / "bids/sub-2")
    assert statuses(first) == ["fitted", "stale"]
    with (second / "out/study_response.json").open("a") as file:
        file.write("\n")
    assert statuses(second) == ["stale", "stale"]


def test_a_copy_of_the_output_alone_keeps_its_scans_and_has_its_own_response(finished, tmp_path):
    top = copy(finished, tmp_path / "study")
    assert participant(top / "bids", top / "out", "--overwrite") == 0
    copy(top / "out", top / "second")
    with (top / "out/study_response.json").open("a") as file:
        file.write("\n")
    assert (statuses(top), statuses(top, "second")) == (["stale"] * 2, ["fitted"] * 2)


def test_a_moved_study_fits_a_changed_scan_again_and_keeps_one_source(finished, tmp_path, capsys):
    top = copy(finished, tmp_path / "moved")
    add_scan(top / "bids", "sub-2_dwi.nii.gz", studies.phantom("RAS"))
    assert participant(top / "bids", top / "out") == 0
    assert "1 fitted, 1 skipped" in capsys.readouterr().err
    description = json.loads((top / "out/dataset_description.json").read_text())
    assert description["DatasetLinks"] == {"source": "../bids"}


def test_another_data_sets_scan_of_the_same_name_replaces_nothing(finished, tmp_path):
    top = copy(finished, tmp_path / "moved")
    add_scan(describe(top / "other"), "sub-2_dwi.nii.gz", studies.phantom("RAS"))
    before = contents(top / "out/sub-2")
    assert participant(top / "other", top / "out") == 2
    assert contents(top / "out/sub-2") == before


def test_a_result_that_was_cut_short_is_missing_and_is_fitted_again(finished, tmp_path):
    top = copy(finished, tmp_path / "cut")
    fod = studies.output(top / "out", "sub-1", "param-fod_dwimap.nii.gz")
    whole = fod.read_bytes()
    os.truncate(fod, 2000)
    assert statuses(top) == ["missing", "fitted"]
    assert participant(top / "bids", top / "out") == 0
    assert fod.read_bytes() == whole


def test_every_kind_of_output_shows_when_it_has_lost_its_end(tmp_path):
    assert fodl0("fit", small_scan(tmp_path), tmp_path / "out", "--export", *EXPORTS) == 0
    for name, whole in contents(tmp_path / "out").items():
        path = tmp_path / "out" / name
        assert not is_damaged(path), name
        for size in (0, 1, len(whole) // 3, len(whole) - 5):
            is_whole_lines = path.suffix == ".txt" and whole[:size].endswith(b"\n")
            path.write_bytes(whole[:size])
            assert is_damaged(path) or is_whole_lines, (name, size)


def test_strict_gives_3_for_a_serious_finding_whichever_run_made_it(tmp_path, capsys):
    root, out = describe(tmp_path / "bids"), tmp_path / "out"
    add_scan(root, "sub-1_dwi.nii.gz")
    bad = unusable_scan(root / "sub-2/dwi", "sub-2_dwi.nii.gz")
    for said in ("2 fitted", "2 skipped"):
        assert participant(root, out, "--strict") == 3
        assert said in capsys.readouterr().err
    assert participant(root, out) == participant(root, out, "--strict", "--share=1/2") == 0
    assert fodl0("bids", root, out, "group", "--strict") == 3
    assert "error: sub-2 has a serious finding (" in capsys.readouterr().err
    assert (out / "group_quality.tsv").exists()
    assert fodl0("fit", bad, tmp_path / "one", "--no-report", "--strict") == 3
    assert (tmp_path / "one/fit.json").exists()
    place(root, "sub-1_dwi.bvec").unlink()
    assert participant(root, out, "--strict") == 2
