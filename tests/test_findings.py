"""Findings and checks, as the command, the engines and the array function give them."""

import json
import pickle
import re
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

import pydra_fodl0
from pydra_fodl0 import Response, Settings, fit, interfaces
from pydra_fodl0.cli import main
from pydra_fodl0.evaluation import phantoms, storage
from pydra_fodl0.findings import Check, Finding, as_finding, as_record, findings_of, tagged

PACKAGE = Path(pydra_fodl0.__file__).parent


@pytest.fixture(scope="module")
def sound():
    return phantoms.bundle_phantom((12, 12, 8), snr=40)


@pytest.fixture(scope="module")
def dark(sound):
    return replace(sound, data=sound.data * np.where(np.arange(31) == 7, 0.2, 1).astype("f4"))


def run(scan, response=None, **settings):
    arrays, chosen = (scan.data, scan.bvals, scan.bvecs), Settings(**{"method": "l2l0"} | settings)
    return fit(
        *arrays, affine=scan.affine, frame="world", response=response, settings=chosen, threads=1
    )


def serious(result):
    return [finding.code for finding in result.findings if finding.severity == "serious"]


@pytest.mark.parametrize("method", ["refined", "l2l0", "l2l1", "l2l2"])
def test_a_mended_fit_is_the_fit_without_the_volume(sound, dark, method):
    kept = np.arange(31) != 7
    by_hand = replace(
        sound, data=sound.data[..., kept], bvals=sound.bvals[kept], bvecs=sound.bvecs[kept]
    )
    mended, expected = run(dark, method=method), run(by_hand, method=method)
    np.testing.assert_array_equal(mended.peaks, expected.peaks)
    assert [check.name for check in mended.checks if not check.passed] == ["bad_volumes"]
    assert all(check.passed for check in expected.checks) and not serious(mended)


@pytest.mark.parametrize("mend", [True, False])
def test_the_command_and_the_array_function_agree(dark, tmp_path, capsys, mend):
    dwi = storage.save_phantom(dark, tmp_path / "dwi.nii")
    flags = ["--method", "l2l0", "--nprocs", "1", "--no-report"] + ([] if mend else ["--no-mend"])
    assert main(["fit", str(dwi), str(tmp_path / "out"), *flags]) == 0
    record, result = json.loads((tmp_path / "out/fit.json").read_text()), run(dark, mend=mend)
    assert record["warnings"] == [finding["message"] for finding in record["findings"]]
    kinds = [(finding["code"], finding["severity"]) for finding in record["findings"]]
    assert kinds == [(finding.code, finding.severity) for finding in result.findings]
    assert ("dark-volume", "warning" if mend else "serious") in kinds
    assert ("serious warning: dwi.nii has too little" in capsys.readouterr().err) != mend
    assert record["volumes"]["left_out"] == ([7] if mend else []) and "residuals" not in record
    assert record["checks"] == [
        asdict(check) | {"value": check.value and pytest.approx(check.value, rel=1e-3)}
        for check in result.checks
    ]


@pytest.mark.parametrize("mend", [True, False])
def test_nipype_heeds_the_option(dark, tmp_path, mend):
    dwi = storage.save_phantom(dark, tmp_path / "dwi.nii")
    scan = interfaces.ReadScan(dwi=dwi).run(cwd=tmp_path).outputs.scan
    mask = interfaces.MakeMask(scan=scan).run(cwd=tmp_path).outputs.mask
    interfaces.SelectVoxels(scan=scan, mask=mask, mend=mend).run(cwd=tmp_path)
    manifest = json.loads((tmp_path / "voxels/manifest.json").read_text())
    assert len(manifest["bvals"]) == 30 - mend


def test_b_values_that_are_too_low_give_an_impossible_response(sound):
    assert serious(run(replace(sound, bvals=sound.bvals / 3))) == ["impossible-response"]


@pytest.mark.parametrize("method", ["refined", "l2l0"])
def test_a_response_that_cannot_fit_is_a_poor_fit(method):
    scan = phantoms.bundle_phantom((12, 12, 8), snr=100, tangled=True)
    blunt = Response([2000], [3e-4], [2e-4], 1000)
    assert serious(run(scan, method=method)) == []
    assert serious(run(scan, blunt, method=method)) == ["poor-fit"]


@pytest.mark.parametrize(
    "value, passed", [(0.9, False), (1, True), (2, True), (2.1, False), (None, True)]
)
def test_a_check_passes_within_its_range(value, passed):
    assert Check("name", "Title", value, low=1, high=2).passed is passed


def test_a_finding_keeps_its_code_however_it_is_stored():
    born = Finding("made-up", "serious", "It says that No CSF was found,\non two lines.")
    stored = json.loads(json.dumps(as_record([born, born])))
    assert stored["warnings"] == [born.message] == [born]
    for again in (*findings_of(stored), as_finding(tagged(born)), pickle.loads(pickle.dumps(born))):
        assert asdict(again) == asdict(born)


def test_text_that_a_release_saved_with_no_code_gets_its_own():
    old = {"warnings": ["No CSF was found, so its diffusivity is taken as 0.003 mm²/s.", "Mine."]}
    kinds = [(found.code, found.severity) for found in findings_of(old)]
    assert kinds == [("no-csf", "info"), ("other", "warning")]


def test_each_code_that_a_scan_can_draw_is_in_the_manual():
    page = (PACKAGE.parent / "docs/checks.md").read_text()
    paths = [
        p
        for p in PACKAGE.rglob("*.py")
        if "tracts" not in str(p.relative_to(PACKAGE)) and "group" not in p.parts
    ]
    source = "".join(path.read_text() for path in paths)
    codes = set(re.findall(r'(?:Finding|_mendable)\(\s*"([a-z0-9-]+)"', source))
    assert len(codes) > 20 and not {code for code in codes if f"`{code}`" not in page}
