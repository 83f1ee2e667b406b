"""What each release offered still works, and what it saved still opens.

``saved`` holds a simulated scan, and a folder from each release: 0.1.0 is commit a9bf804, and 0.2.0
is 6e1858a. ``saved/out`` has files that 0.1.0 wrote with `OPTIONS`.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pydra.utils import get_fields

from pydra_fodl0 import load_coefficients, load_dictionary, load_response, read_voxels, tasks
from pydra_fodl0.cli import main
from pydra_fodl0.io.store.versioned import load_document
from pydra_fodl0.settings import EXPORTS
from pydra_fodl0.stages.plan import STAGES
from tests.command import contents, degrees_between, fodl0, image
from tests.released.listing import SAVED, facts
from tests.released.save import make_dataset

OPTIONS = ["--export", "mrtrix", "dipy", "fsl", "--nprocs", "1"]
RECORD = json.loads((SAVED / "out/fit.json").read_text())
RELEASES = sorted(path.name for path in SAVED.glob("*.*.*/"))
each_release = pytest.mark.parametrize("release", RELEASES)
# The file in a release's ``tasks`` for each input that a task has ever taken from another.
FILES = {
    **{name: name for name in ("scan", "voxels")},
    **{name: f"{name}.json" for name in ("response", "csf", "grey")},
    **{name: f"{name}.npz" for name in ("dictionary", "noise", "coefficients")},
    **{name: f"{name}.nii.gz" for name in ("count", "response_voxels", "csf_voxels")},
    **{"mask": "scan_mask.nii.gz", "fitted_response": "response.json", "summary": "fit.json"},
}


@each_release
def test_no_name_argument_field_or_flag_has_gone_and_none_is_newly_required(release):
    then, now = set((SAVED / release / "interface.txt").read_text().splitlines()), set(facts())
    assert len(then) > 800
    assert sorted(fact for fact in then - now if " requires " not in fact) == []
    owners = {fact.partition(" takes ")[0] for fact in then}
    demands = [fact for fact in now - then if " requires " in fact]
    assert [fact for fact in demands if fact.partition(" requires ")[0] in owners] == []


def run_on_saved(name, release, cache):
    """Run a task with every input that the release saved, and the scan."""
    task, folder = getattr(tasks, name), SAVED / release / "tasks"
    known = {field: folder / file for field, file in FILES.items()} | {"dwi": SAVED / "dwi.nii.gz"}
    known |= {
        "parts": [known["coefficients"]],
        "exports": EXPORTS if name == "WriteExports" else None,
    }
    inputs = {field.name: known.get(field.name) for field in get_fields(task)}
    return task(**{n: value for n, value in inputs.items() if value})(cache_root=cache)


@each_release
@pytest.mark.parametrize("name", [stage.task for stage in STAGES.values()] + ["CheckFindings"])
def test_every_task_runs_on_what_a_release_saved_and_leaves_it_as_it_is(name, release, tmp_path):
    before = contents(SAVED / release)
    outputs = run_on_saved(name, release, tmp_path)
    for field in get_fields(outputs):
        assert getattr(outputs, field.name) or not field.mandatory, field.name
    assert contents(SAVED / release) == before


@each_release
def test_saved_stages_give_the_fibres_that_the_release_found(release, tmp_path):
    def first_peaks(coefficients):
        return image(tasks.ExtractPeaks(coefficients=coefficients)(cache_root=tmp_path).peaks)

    then = image(SAVED / release / "tasks/peaks.nii.gz")
    reread = first_peaks(SAVED / release / "tasks/coefficients.npz")
    np.testing.assert_allclose(reread, then, atol=1e-5)
    refitted = first_peaks(run_on_saved("Reconstruct", release, tmp_path).coefficients)
    single = image(SAVED / release / "tasks/count.nii.gz") == 1
    assert np.median(degrees_between(then[..., :3], refitted[..., :3])[single]) < 2


@each_release
def test_a_saved_scan_gives_the_signal_that_the_release_selected(release, tmp_path):
    then = read_voxels(SAVED / release / "tasks/voxels")
    now = read_voxels(run_on_saved("SelectVoxels", release, tmp_path).voxels)
    np.testing.assert_allclose(now.signal, then.signal, rtol=1e-5)
    np.testing.assert_allclose(now.scheme.directions, then.scheme.directions)


@each_release
def test_a_released_study_is_found_under_its_old_names(release, tmp_path, capsys):
    make_dataset(tmp_path / "bids")
    out = shutil.copytree(SAVED / release / "study", tmp_path / "out")
    (old,) = out.rglob("*_res-2_model-fodl0_param-peaks_dwimap.nii.gz")
    command = ["bids", tmp_path / "bids", out, "--no-report", "--lmax=4"]
    assert fodl0(*command, "participant") == 0 and "another version" in capsys.readouterr().err
    assert fodl0(*command, "group") == 0 and "1 fitted" in capsys.readouterr().err
    assert fodl0("export", out, *EXPORTS) == 0 and old.exists()
    assert fodl0(*command, "participant", "--overwrite") == 0
    peaks = [path.name for path in out.rglob("*peaks*.nii.gz")]
    assert peaks == ["sub-1_model-fodl0_param-peaks_res-2_dwimap.nii.gz"]


def keys(record, prefix=""):
    for key, value in record.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys(value, f"{prefix}{key}/")


def test_the_same_command_replaces_a_released_result_with_every_file_and_entry(tmp_path):
    folder = shutil.copytree(SAVED, tmp_path / "copy")
    assert main(["fit", str(folder / "dwi.nii.gz"), str(folder / "out"), *OPTIONS]) == 0
    assert len(RECORD["files"]) > 25
    assert [name for name in RECORD["files"] if not (folder / "out" / name).is_file()] == []
    record = json.loads((folder / "out/fit.json").read_text())
    assert record["versions"]["code"] != RECORD["versions"]["code"]
    assert set(keys(RECORD)) - set(keys(record)) == set()


def stored(name):
    path = SAVED / name
    fields = json.loads(path.read_text()) if path.suffix == ".json" else dict(np.load(path))
    del fields["format"]
    assert fields.pop("version") == 1
    return fields


def test_the_record_opens_whole():
    record = load_document(SAVED / "out/fit.json", "fit")
    assert {name: record[name] for name in stored("out/fit.json")} == stored("out/fit.json")


def test_the_response_opens_whole():
    fields = stored("out/response.json")
    del fields["warnings"]
    response = load_response(SAVED / "out/response.json")
    for name, value in fields.items():
        np.testing.assert_array_equal(getattr(response, name), value, name)


def test_the_dictionary_opens_whole():
    dictionary = load_dictionary(SAVED / "dictionary.npz")
    table = {f"table_{name}": value for name, value in vars(dictionary.scheme).items()}
    found = vars(dictionary.scheme) | vars(dictionary.response) | vars(dictionary) | table
    for name, value in stored("dictionary.npz").items():
        np.testing.assert_array_equal(found[name], value, name)


def test_the_coefficients_open_whole():
    saved = load_coefficients(SAVED / "out/coefficients.npz")
    for name, value in stored("out/coefficients.npz").items():
        np.testing.assert_array_equal((vars(saved) | vars(saved.coefficients))[name], value, name)


@pytest.mark.parametrize(("task", "name"), [("ExtractPeaks", "peaks"), ("WriteMaps", "grey")])
def test_released_coefficients_give_the_released_images(tmp_path, task, name):
    run = getattr(tasks, task)(coefficients=SAVED / "out/coefficients.npz")
    found = image(Path(getattr(run(cache_root=tmp_path), name)))
    assert found.any()
    np.testing.assert_allclose(found, image(SAVED / f"out/{name}.nii.gz"), atol=1e-5)
