"""The group level. One real fit is copied and altered, to make a study with known figures."""

import base64
import copy
import csv
import io
import json
import os
import shutil
from urllib.parse import unquote

import numpy as np
import pytest
from PIL import Image

from pydra_fodl0.io.store.formats import load_response
from pydra_fodl0.report.verdict import judge
from tests.bids import studies
from tests.bids.studies import add_qsiprep_scan, add_scan, describe, participant, place
from tests.command import contents, fodl0, refusal
from tests.report.browser import Browser, chromium, parse_page, part, text
from tests.report.fits import check, finding

# As release 0.1.0 worded them, in records that have no findings.
MIRRORED = (
    "The fibres do not line up with their neighbours, so dwi.bvec probably has a flipped or "
    "swapped axis. The likely mend is to negate x in dwi.bvec."
)
BLANK = "dwi.nii has no signal in volume 3 (counting from 0), which distorts every fit."
RELEASED_COLUMNS = """participant_id session_id scan method shells directions gradient_frame
mask_volume_ml median_snr median_nmse median_uncertainty median_sum mean_csf mean_count
share_0_fibres share_1_fibres share_2_fibres share_3_fibres response_axial response_radial warnings
outlier outlier_measures"""


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    add_scan(folder / "bids", "sub-1_dwi.nii.gz")
    assert fodl0("bids", folder / "bids", folder / "out", "participant") == 0
    return folder


class Study:
    def __init__(self, folder, real):
        self.root, self.out, self.model = folder / "bids", folder / "out", real
        self.real = studies.record(real / "out", "sub-1")

    def add(self, entities, b=2000, axial=1.7e-3, given=None, warnings=(), **changes):
        """A scan with a result. A change is to a figure, a setting or a part of the record."""
        for kind, top in (("bids", self.root), ("out", self.out)):
            for path in (self.model / kind / "sub-1/dwi").iterdir():
                target = place(top, path.name.replace("sub-1", entities))
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, target)
        record = copy.deepcopy(self.real)
        record.pop("findings", None)
        record["files"] = {
            k: name.replace("sub-1", entities) for k, name in record["files"].items()
        }
        for role, name in record["inputs"].items():
            moved = os.path.split(name)[1].replace("sub-1", entities)
            record["inputs"][role] = str(place(self.root, moved))
        if given:
            record["inputs"]["response"], record["digests"]["response"] = "/gone.json", given
        for key, value in changes.items():
            parts = [record[name] for name in ("quality", "settings", "versions")]
            next((one for one in parts if key in one), record)[key] = value
        record["shells"][0]["b"] = b
        record["response"] |= {"bvals": [b], "axial": [axial]}
        record["warnings"] = list(warnings)
        path = studies.output(self.out, entities, "fit.json")
        path.write_text(json.dumps(record))
        return path

    def run(self, *options):
        assert fodl0("bids", self.root, self.out, "group", *options) == 0
        with (self.out / "group_quality.tsv").open(newline="", encoding="utf-8") as file:
            return {row["scan"]: row for row in csv.DictReader(file, delimiter="\t")}

    @property
    def page(self):
        return parse_page((self.out / "group_report.html").read_bytes())

    @property
    def listed(self):
        """The scans that the page says need a look."""
        return [text(heading) for heading in part(self.page, "outliers").iter("h3")]


@pytest.fixture
def study(tmp_path, real):
    return Study(tmp_path, real)


def column(rows, name):
    return [row[name] for row in rows.values()]


def test_outliers_are_marked_among_scans_of_the_same_shells(study):
    for label, nmse in enumerate([0.020, 0.021, 0.019, 0.022, 0.020, 0.09]):
        study.add(f"sub-0{label}", b=1995 + 2 * label, median_nmse=nmse)
    study.add("sub-06", median_nmse=0.02, mean_csf=study.real["quality"]["mean_csf"] + 0.001)
    study.add("sub-07_ses-x", b=3000, median_nmse=0.09)
    rows = study.run()
    marked = {scan: row["outlier_measures"] for scan, row in rows.items() if row["outlier"] == "1"}
    assert marked == {"sub-05": "median_nmse"}
    names = ("participant_id", "session_id", "shells", "directions", "median_nmse", "findings")
    expected = ["sub-07", "ses-x", "3000", "30", "0.09", "different-shells"]
    assert [rows["sub-07_ses-x"][name] for name in names] == expected

    assert study.listed == ["sub-05"]
    assert [cell.text for cell in study.page.findall(".//td[@class='outlier']")] == ["0.09"]
    assert [dot[0].text for dot in study.page.findall(".//circle[@fill='#d55e00']")] == ["sub-05"]


def test_the_sidecar_defines_every_column_in_the_units_of_the_page(study):
    study.add("sub-1", response_axial=0.00165)
    (row,) = study.run().values()
    defined = json.loads((study.out / "group_quality.json").read_text())
    assert list(defined) == list(row) and all(one["Description"] for one in defined.values())
    assert list(row)[:23] == RELEASED_COLUMNS.split()
    assert row.keys() >= study.real["quality"].keys()
    assert defined["response_axial"]["Units"] == "mm^2/s" and row["response_axial"] == "0.00165"
    heads, cells = (list(map(text, line)) for line in part(study.page, "protocol-1").iter("tr"))
    assert cells[heads.index("Response, axial (mm²/s)")] == "0.00165"


def test_a_serious_finding_marks_a_scan_whichever_release_recorded_it(study, capsys):
    mended = {"code": "dark-volume", "severity": "warning", "message": "Left out."}
    slipped = {"code": "table-out-of-step", "severity": "serious", "message": "It slips."}
    study.add("sub-1", findings=[mended], warnings=["Left out."])
    study.add("sub-2", findings=[slipped], warnings=["It slips."], axial=1.75e-3)
    study.add("sub-3", warnings=[MIRRORED])
    study.add("sub-4", warnings=[BLANK])
    study.add("sub-5", axial=4e-3)
    rows = study.run()
    assert column(rows, "outlier") == list("01111")
    codes = "dark-volume table-out-of-step flipped-axis dark-volume impossible-response"
    assert column(rows, "findings") == codes.split()
    assert column(rows, "severity") == ["warning"] + 4 * ["serious"]
    said = capsys.readouterr().err.splitlines()
    assert [line[:5] for line in said if line.startswith("sub-")] == study.listed
    assert study.listed == [*list(rows)[1:], "sub-1"]
    assert f"sub-3: {MIRRORED}" in said
    np.testing.assert_allclose(load_response(study.out / "group_response.json").axial, [1.7e-3])


@pytest.mark.parametrize(
    ("changes", "level"),
    [
        ({"findings": [finding("info")]}, "clear"),
        ({"findings": [finding("warning")]}, "warning"),
        ({"findings": [], "checks": [check(3, 0, 2, passed=False)]}, "warning"),
        ({"findings": [finding("serious")]}, "serious"),
    ],
)
def test_the_report_the_row_the_thumbnail_and_the_banner_agree(study, changes, level):
    record = json.loads(study.add("sub-1", **changes).read_text())
    (row,) = study.run().values()
    banner, *marks = (e.get("class") for e in study.page.iterfind(".//*[@class]") if is_verdict(e))
    assert judge(record).level == row["verdict"] == level and banner == f"banner {level}"
    assert marks == 2 * [f"mark {level}"]
    assert study.listed == ([] if level == "clear" else ["sub-1"])
    assert row["severity"] == level.replace("clear", "info")


def is_verdict(element):
    return element.get("class").split()[0] in ("banner", "mark")


def test_the_page_prints_whole_and_fits_a_narrow_window(study, tmp_path):
    message = "A rather unremarkable message, concerning diffusivities."
    for label in range(7):
        study.add(f"sub-{label}_ses-baseline_acq-multiband_run-01", warnings=[message])
    study.run()
    browser = Browser(tmp_path / "profile")
    try:
        browser.open(study.out / "group_report.html", size=(400, 720))
        assert browser.of("html", "scrollWidth") <= 400
        assert browser.box("#findings tbody td:last-child")["width"] > 300
        browser.press("#findings summary", "Enter")
        assert "sub-6" in browser.of("#findings", "innerText")
        browser.open(study.out / "group_report.html", size=(700, 720))  # A4, less its margins
        browser.send("Emulation.setEmulatedMedia", media="print")
        assert browser.box(".measures")["right"] <= 700
        assert "sub-6" in browser.of("#findings", "innerText")
    finally:
        browser.close()


def test_a_real_noisy_scan_stands_out(study):
    for seed, snr in enumerate([25, 27, 8]):
        add_scan(study.root, f"sub-{seed}_dwi.nii", studies.phantom(snr=snr, seed=seed))
    assert participant(study.root, study.out) == 0
    rows = study.run()
    assert ["median_snr" in found for found in column(rows, "outlier_measures")] == [0, 0, 1]
    assert float(rows["sub-2"]["median_snr"]) == pytest.approx(8, rel=0.25)
    assert not study.page.findall(".//li//a")  # there is no report to link to


def test_a_failure_has_a_row_and_a_cause_until_the_scan_is_mended(study, monkeypatch):
    dwi = add_scan(study.root, "sub-1_dwi.nii.gz")
    whole = dwi.read_bytes()
    dwi.write_bytes(whole[:-5000])
    assert participant(study.root, study.out) == 2
    (row,) = study.run().values()
    assert (row["status"], row["outlier"], row["median_nmse"]) == ("failed", "1", "n/a")
    assert "sub-1_dwi.nii.gz is truncated" in row["cause"]
    assert row["cause"] in text(part(study.page, "outliers"))
    assert not (study.out / "group_response.json").exists()

    dwi.write_bytes(whole)
    assert participant(study.root, study.out) == 0
    assert participant(study.root, study.out, "--lmax", 6) == 2  # refused: the scan is not at fault
    assert column(study.run(), "status") == ["fitted"]

    monkeypatch.setattr("pydra_fodl0.engine.checks.check_inputs", lambda request: 1 / 0)
    assert participant(study.root, study.out, "--overwrite") == 1
    (row,) = study.run().values()
    assert (row["status"], row["median_nmse"]) == ("failed", "n/a")
    assert row["cause"] == "ZeroDivisionError: division by zero"
    assert "Traceback" in (study.out / "logs/sub-1_failure.json").read_text()


def test_a_scan_whose_inputs_have_changed_is_stale(study):
    for label in range(7):
        study.add(f"sub-{label}")
    assert set(column(study.run(), "status")) == {"fitted"}
    place(study.root, "sub-0_dwi.nii.gz").touch()
    dwi = place(study.root, "sub-1_dwi.nii.gz")
    times = dwi.stat().st_atime_ns, dwi.stat().st_mtime_ns
    dwi.write_bytes(dwi.read_bytes()[::-1])
    os.utime(dwi, ns=times)
    np.savetxt(bvec := place(study.root, "sub-2_dwi.bvec"), np.loadtxt(bvec) * [[-1], [1], [1]])
    place(study.root, "sub-3_desc-brain_mask.nii.gz").touch()
    place(study.root, "sub-4_dwi.bval").unlink()
    shutil.rmtree(study.root / "sub-5")
    place(study.root, "sub-6_dwi.nii.gz").unlink()
    place(study.root, "sub-6_dwi.nii.gz").symlink_to("dropped by datalad")
    rows = dict(sorted(study.run().items()))
    assert column(rows, "status") == ["fitted", *5 * ["stale"], "fitted"]
    assert column(rows, "outlier") == list("0111110")
    named = ["n/a", "dwi.nii.gz has", "bvec has", "mask.nii.gz was not", "no .bval", "sub-5", "n/a"]
    assert all(name in cause for name, cause in zip(named, column(rows, "cause"), strict=True))
    assert rows["sub-6"]["findings"] == "inputs-unchecked"


def test_a_table_now_known_to_be_in_another_frame_is_stale(study):
    name = "sub-1_space-T1w_desc-preproc_dwi.nii.gz"
    add_qsiprep_scan(place(describe(study.root), name), with_b=False)
    assert participant(study.root, study.out) == 0
    describe(study.root, GeneratedBy=[{"Name": "qsiprep"}])
    (row,) = study.run().values()
    assert row["status"] == "stale" and "voxel frame" in row["cause"]


def test_a_new_study_response_makes_the_old_fits_stale(study):
    study.add("sub-1")
    add_scan(study.root, "sub-2_dwi.nii.gz", studies.phantom(seed=2))
    assert fodl0("bids", study.root, study.out, "response", "--participant-label", 1) == 0
    assert participant(study.root, study.out, "--participant-label", 2) == 0
    rows = study.run()
    assert ["different-response" in found for found in column(rows, "findings")] == [1, 0]
    assert fodl0("bids", study.root, study.out, "response", "--overwrite") == 0
    assert "study_response.json has changed" in study.run()["sub-2"]["cause"]


def test_results_that_are_absent_or_damaged_are_missing(study):
    study.add("sub-1")
    studies.output(study.out, "sub-1", "coefficients.npz").unlink()
    study.add("sub-2").unlink()
    study.add("sub-3").write_text('{"format": "fodl0-fit", "ver')
    study.add("sub-4").write_text('{"format": "fodl0-fit", "version": 1}')
    study.add("sub-5", median_nmse="low")
    study.add("sub-6")
    studies.output(study.out, "sub-6", "param-fod_dwimap.nii.gz").unlink()
    study.add("sub-7")
    studies.output(study.out, "sub-7", "param-peaks_dwimap.nii.gz").write_text("cut")
    killed = study.add("sub-8")
    killed.unlink()
    killed.with_name(f".{killed.name}.partial").mkdir()
    rows = study.run()
    assert column(rows, "status") == ["fitted"] + 7 * ["missing"]
    assert column(rows, "outlier") == list("01111111") and study.listed == [
        *list(rows)[1:],
        "sub-1",
    ]
    assert rows["sub-1"]["findings"] == "files-missing" and "killed" in rows["sub-8"]["cause"]


def test_a_result_from_a_second_source_has_its_row(study):
    study.add("sub-1")
    first, study.root = study.root, study.root.with_name("second")
    study.add("sub-2")
    assert column(study.run(), "status") == ["fitted", "fitted"]
    shutil.rmtree(first)
    assert list(study.run("--participant-label", 2, "--overwrite")) == ["sub-2"]


def test_fits_that_were_made_differently_are_pointed_out(study, capsys):
    study.add("sub-1", given="aaaa")
    study.add("sub-2", given="aaaa", chunk_size=5, exports=["fsl"], beta=0.5)
    study.add("sub-3", given="bbbb")
    study.add("sub-4", given="aaaa", spatial=False)
    study.add("sub-5", given="aaaa", code="0.0.1+0")
    rows = study.run()
    kinds = [f"different-{kind}" for kind in ("response", "settings", "version")]
    assert column(rows, "findings") == ["n/a", "n/a", *kinds]
    assert column(rows, "outlier") == list("00000") and study.listed == list(rows)[2:]
    assert [name == rows["sub-1"]["settings"] for name in column(rows, "settings")] == [
        1,
        1,
        1,
        0,
        1,
    ]
    for said in (capsys.readouterr().err, text(part(study.page, "differences"))):
        assert "response: shared-aaaa in 4 scans; shared-bbbb in sub-3." in said
        assert "spatial: true in 4 scans; false in sub-4." in said


def test_the_mean_response_is_of_the_scans_own_and_stays_until_asked(study):
    study.add("sub-1", axial=1.5e-3)
    study.add("sub-2", axial=1.8e-3)
    study.add("sub-3", axial=2.5e-3, given="aaaa")
    study.run()
    saved = study.out / "group_response.json"
    np.testing.assert_allclose(load_response(saved).axial, [1.65e-3])
    before = saved.read_bytes()
    study.add("sub-4", axial=1.8e-3)
    assert len(study.run()) == 4 and saved.read_bytes() == before
    study.run("--participant-label", "3", "--overwrite")
    np.testing.assert_allclose(load_response(saved).axial, [2.5e-3])


def test_names_stay_text(study):
    name = 'sub-<img src=x onerror=alert(1)>_acq-"a"\t=1+1\n#é?%20&'
    found = {"code": "=1+1", "severity": "serious", "message": '"><script>alert(1)</script>'}
    path = study.add(name, findings=[found])
    rows = study.run()
    assert list(rows) == [name] and None not in rows[name]
    assert not any(cell.startswith(tuple("=+-@")) for cell in rows[name].values())
    page = study.page
    assert page.find(".//script") is None and len(page.findall(".//img")) == 1
    link = page.find(".//td/a")
    assert link.text == name and "#" not in link.get("href")
    report = path.with_name(f"{name}_model-fodl0_report.html")
    assert study.out / unquote(link.get("href")) == report


def test_only_the_same_choice_of_scans_replaces_a_summary(study, capsys, monkeypatch):
    study.add("sub-1")
    assert fodl0("bids", study.root, study.out, "group", "--dry-run") == 0
    assert not list(study.out.glob("*group*"))
    study.run()
    study.add("sub-2")
    assert list(study.run()) == ["sub-1", "sub-2"]
    before, words = contents(study.out), ["bids", study.root, study.out, "group"]
    assert "--overwrite" in refusal(capsys, *words, "--participant-label", "1")

    def fail(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pydra_fodl0.bids.group.level.save_pooled", fail)
    assert fodl0(*words, "--participant-label", "1", "--overwrite") == 1
    assert contents(study.out) == before


def test_a_second_run_reads_no_image_again(study, monkeypatch):
    study.add("sub-1")
    first = study.run()
    for name in ("file_digest", "_draw"):
        monkeypatch.setattr(f"pydra_fodl0.bids.group.rows.{name}", None)
    assert study.run() == first and len(study.page.findall(".//img")) == 1


def test_a_large_study_is_folded_and_shows_every_scan_once(study, monkeypatch, capsys):
    monkeypatch.setattr("pydra_fodl0.bids.group.page._BATCH", 4)
    for module in ("page", "level"):
        monkeypatch.setattr(f"pydra_fodl0.bids.group.{module}.SHORT_LIST", 2)
    for label in range(14):
        study.add(f"sub-{label:02}", mean_count=3.0 if label > 10 else 1.0)
    assert len(study.run()) == 14
    assert "and 1 more that need a look" in capsys.readouterr().err
    page = parse_page(chromium(study.out / "group_report.html", "--dump-dom").encode())
    shown = [text(item.find(".//a")) for item in page.iter("li") if len(item)]
    assert shown == [f"sub-{label:02}" for label in (11, 12, 13, *range(11))]
    assert len(page.findall(".//img")) - len(page.findall(".//details//img")) == 2 + 4
    assert len(part(page, "protocol-1").findall(".//td/a")) == 14
    encoded = page.find(".//img").get("src").split(",")[1]
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded))))
    assert pixels.shape == (96, 96, 3) and np.ptp(pixels, axis=2).max() > 150
