"""``fodl0 tracts`` on a head whose fibres are known."""

import csv
import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from tests.command import contents, fodl0, image, refusal
from tests.tracts import head

FULL = 2 * head.DENSITY


def table(out):
    with (out / "tracts.tsv").open() as file:
        return {row.pop("tract"): row for row in csv.DictReader(file, delimiter="\t")}


def column(out, key="density"):
    return {name: float(row[key]) for name, row in table(out).items() if row[key] != "n/a"}


def codes(out):
    found = json.loads((out / "tracts_record.json").read_text())["findings"]
    return {finding["code"]: finding["severity"] for finding in found}


def misplacement(out, name):
    """In mm, across the tract: along a uniform one there is nothing to register by."""
    carried = np.mean(nib.streamlines.load(f"{out}/tracts_bundles/{name}.tck").streamlines, 0)
    middle = np.mean(head.streamlines(name), (0, 1)) - head.centreline(name).mean(0)
    return np.median(cdist(carried, head.centreline(name) + middle).min(1))


def bend(points):
    """From the head to the atlas's space: larger, elsewhere, and not by an affine."""
    return 1.08 * points + [5, -20, 12] + 1.5 * np.sin(points[..., ::-1] / 12)


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    return head.save_atlas(tmp_path_factory.mktemp("atlas"), bend)


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """The options for a template, and for labels that tell left (1000) from right (70000)."""
    folder = tmp_path_factory.mktemp("images")
    affine = nib.affines.from_matvec(1.08 * np.eye(3), [5, -20, 12]) @ head.AFFINE
    white = head.save_image(folder / "white.nii", head.fibres().any((3, 4)), affine, "LPS")
    sides = np.where(head.CENTRES[..., 0] < 0, 1000, 70000) * head.BRAIN
    return "--template", white, "--labels", head.save_image(folder / "l.nii", sides, affine, "ASL")


@pytest.fixture(scope="module")
def sound(tmp_path_factory, atlas, images):
    out = head.save_fit(tmp_path_factory.mktemp("fits") / "<sound>", codes="LAS")
    assert fodl0("tracts", out, "--atlas", atlas, *images) == 0
    return out


def test_a_bent_atlas_is_laid_on_the_head(sound):
    assert not codes(sound)
    assert max(misplacement(sound, name) for name in head.PATHS) < 2
    assert column(sound) == pytest.approx(dict.fromkeys(head.PATHS, FULL), rel=0.12)
    assert min(column(sound, "agreement").values()) > 0.9
    sidecar = json.loads((sound / "tracts.json").read_text())
    assert list(sidecar) == ["tract", *table(sound)["AF_L"]]
    page = (sound / "tracts.html").read_text()
    assert "8 of 8 tracts were measured" in page and "<sound>" not in page


def test_labels_keep_their_values_and_sides(sound):
    labels = nib.load(sound / "tracts_labels.nii.gz")
    np.testing.assert_allclose(labels.affine, nib.load(sound / "mask.nii.gz").affine)
    wanted, found = np.where(head.CENTRES[..., 0] < 0, 1000, 70000), labels.get_fdata()[::-1]
    assert np.mean((found == wanted)[head.BRAIN]) > 0.85
    assert set(np.unique(found)) == {0, 1000, 70000}


def test_profiles_are_afqs_and_run_forwards(sound):
    with (sound / "tracts_profiles.csv").open() as file:
        nodes = [row for row in csv.DictReader(file) if row["tractID"] == "IFOF_L"]
    assert [int(row["nodeID"]) for row in nodes] == list(range(100))
    assert nodes[0].keys() > {"subjectID", "sessionID"}
    assert np.all(np.diff([float(row["fa"]) for row in nodes]) > 0)  # FA rises to the front


def test_storage_order_changes_nothing(tmp_path, sound, atlas, images):
    out = head.save_fit(tmp_path, codes="PIL")
    assert fodl0("tracts", out, "--atlas", atlas, *images[:2], "--nprocs", 1) == 0
    assert table(out) == table(sound)


def test_a_template_places_an_atlas_of_one_bundle(tmp_path, atlas, images):
    (tmp_path / "one").mkdir()
    shutil.copy(atlas / "CC_body.tck", tmp_path / "one")
    out = head.save_fit(tmp_path / "out")
    assert fodl0("tracts", out, "--atlas", tmp_path / "one", *images[:2]) == 0
    assert misplacement(out, "CC_body") < 2.5


def test_a_loss_shows_in_its_own_tract_alone_in_a_turned_head(tmp_path, sound, atlas):
    turn = Rotation.from_euler("xyz", [100, 20, 30], degrees=True).as_matrix()
    move = nib.affines.from_matvec(turn, [60, -40, 200])
    out = head.save_fit(tmp_path, head.fibres(CST_L=0.6), move=move)
    assert fodl0("tracts", out, "--atlas", atlas) == 0
    ratios = {name: value / column(sound)[name] for name, value in column(out).items()}
    assert ratios == pytest.approx(dict.fromkeys(head.PATHS, 1) | {"CST_L": 0.6}, abs=0.1)
    assert codes(out) == {"head-turned": "warning"}


def test_a_lesion_does_not_push_a_tract_aside(tmp_path, sound, atlas):
    centre = head.centreline("AF_R")[20]
    spared = np.linalg.norm(head.CENTRES - centre, axis=-1) > 14
    out = head.save_fit(tmp_path, head.fibres() * spared[..., None, None])
    assert fodl0("tracts", out, "--atlas", atlas) == 0
    assert misplacement(out, "AF_R") < 2.5
    assert column(out)["AF_R"] < 0.7 * column(sound)["AF_R"]
    assert column(out)["AF_L"] == pytest.approx(column(sound)["AF_L"], rel=0.08)


def test_a_slab_cuts_tracts_short_and_does_not_thin_them(tmp_path, atlas):
    out = head.save_fit(tmp_path, mask=head.BRAIN & (head.CENTRES[..., 2] > -3))
    assert fodl0("tracts", out, "--atlas", atlas) == 0
    assert [table(out)["IFOF_L"][key] for key in ("density", "status")] == ["n/a", "out-of-view"]
    assert column(out, "coverage")["CST_L"] == pytest.approx(0.55, abs=0.12)
    assert column(out)["CST_L"] == pytest.approx(FULL, rel=0.12)
    assert codes(out)["outside-mask"] == "warning"


@pytest.mark.parametrize(
    ("fit", "move", "code"),
    [
        ({}, [-1, 1, 1], "sides-swapped"),
        (
            {"peaks": np.random.default_rng(0).permuted(head.fibres(), axis=-1)},
            1,
            "poor-registration",
        ),
        ({}, 2.1, "unlike-atlas"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_registration_gives_no_measures(tmp_path, capsys, fit, move, code):
    atlas = head.save_atlas(tmp_path / "atlas", lambda points: points * move)
    out = head.save_fit(tmp_path / "out", **fit)
    assert "tracts.html" in refusal(capsys, "tracts", out, "--atlas", atlas)
    assert codes(out)[code] == "serious"
    assert not column(out) and {row["status"] for row in table(out).values()} == {"misregistered"}
    assert (out / "tracts_profiles.csv").read_text().count("\n") == 1


def test_a_head_that_is_mirrored_with_its_fibres_is_not_quiet(tmp_path, atlas):
    out = head.save_fit(tmp_path, move=np.diag([-1, 1, 1, 1]))
    fodl0("tracts", out, "--atlas", atlas)
    assert list(codes(out)) == ["mirror-fits-better"]


def test_bundles_in_the_scans_space_are_not_moved(tmp_path):
    given = head.save_atlas(tmp_path / "bundles")
    head.save_lines(given / "none.tck", [])
    out = head.save_fit(tmp_path / "out", head.fibres(IFOF_R=0), without=["md"])
    assert fodl0("tracts", out, "--bundles", given) == 0
    assert column(out)["IFOF_R"] < 0.03 and column(out)["IFOF_L"] == pytest.approx(FULL, rel=0.1)
    assert table(out)["none"]["status"] == "empty" and "none" not in column(out)
    assert not column(out, "md") and not (out / "tracts_bundles").exists()


def test_bundles_of_another_space_are_refused_unless_the_user_insists(tmp_path, capsys):
    given = head.save_atlas(tmp_path / "bundles", lambda points: points[:, [1, 2, 0]])
    out = head.save_fit(tmp_path / "out")
    assert "--keep-misregistered" in refusal(capsys, "tracts", out, "--bundles", given)
    assert codes(out)["bundles-misplaced"] == "serious" and not column(out)
    assert fodl0("tracts", out, "--bundles", given, "--keep-misregistered") == 0
    assert column(out) and table(out)["AF_L"]["status"] == "doubtful"


def test_what_is_wrong_with_the_fit_is_passed_on(tmp_path):
    finding = {"code": "flipped-axis", "severity": "serious", "message": "Flipped."}
    out = head.save_fit(tmp_path / "out", without=["density"], findings=[finding])
    assert fodl0("tracts", out, "--bundles", head.save_atlas(tmp_path / "bundles")) == 0
    assert codes(out) == {"doubtful-fit": "serious", "no-density": "warning"}
    assert not column(out) and column(out, "fraction")["CST_L"] > 0.4


def test_a_result_is_kept_reused_or_replaced_as_asked(tmp_path, capsys, sound, atlas, images):
    out = shutil.copytree(sound, tmp_path / "out")
    before = contents(out)
    assert fodl0("tracts", out, "--atlas", atlas, *images) == 0
    assert "already made" in capsys.readouterr().err
    carried = out / "tracts_bundles"
    assert "--overwrite" in refusal(capsys, "tracts", out, "--bundles", carried)
    assert "is an input" in refusal(capsys, "tracts", out, "--atlas", carried, "--overwrite")
    assert contents(out) == before
    assert fodl0("tracts", out, "--bundles", carried, "--overwrite") == 0
    assert column(out) == pytest.approx(column(sound), rel=0.01)
    assert set(before) - set(contents(out)) == {"tracts_labels.nii.gz"}
    head.save_fit(out, head.fibres() / 2)
    assert fodl0("tracts", out, "--bundles", carried) == 0
    assert column(out)["AF_L"] == pytest.approx(column(sound)["AF_L"] / 2, rel=0.01)


def test_bad_input_is_refused_and_nothing_is_written(tmp_path, capsys, atlas):
    out = head.save_fit(tmp_path / "out")
    (out / "tracts.tsv").write_text("mine")
    before = contents(out)
    damaged = shutil.copytree(atlas, tmp_path / "damaged")
    (damaged / "AF_L.tck").write_bytes((atlas / "AF_L.tck").read_bytes()[:1001])
    far = nib.affines.from_matvec(np.eye(3), [300, 0, 0]) @ head.AFFINE
    far = head.save_image(tmp_path / "far.nii", head.BRAIN, far)
    for words, message in [
        ((), "either --atlas"),
        (("--bundles", atlas, "--labels", far), "need --atlas"),
        (("--atlas", tmp_path / "absent"), "not a folder"),
        (("--atlas", out), "holds no bundle"),
        (("--atlas", damaged), "AF_L.tck cannot be read"),
        (("--atlas", atlas, "--template", far), "not bright where"),
        (("--atlas", atlas, "--template", out / "peaks.nii.gz"), "one 3D volume"),
        (("--atlas", atlas, "--labels", far), "far from the atlas"),
        (("--atlas", atlas, "--labels", out / "fa.nii.gz"), "not whole numbers"),
        (("--atlas", atlas), "is not ours"),
    ]:
        assert message in refusal(capsys, "tracts", out, *words)
    assert contents(out) == before


def test_the_task_and_the_interface_give_the_commands_table(tmp_path, monkeypatch):
    from pydra_fodl0 import interfaces, tasks

    given, out = head.save_atlas(tmp_path / "bundles"), head.save_fit(tmp_path / "out")
    assert fodl0("tracts", out, "--bundles", given) == 0
    inputs = {name: out / f"{name}.nii.gz" for name in ("peaks", "mask", "density", "fa", "md")}
    monkeypatch.chdir(tmp_path)
    made = tasks.MeasureTracts(bundles=given, **inputs)(cache_root=tmp_path / "cache")
    node = interfaces.MeasureTracts(bundles=given, **inputs).run().outputs
    for path in (made.table, node.table):
        assert (tmp_path / path).read_text() == (out / "tracts.tsv").read_text()
    head.save_lines(given / "AF_L.tck", head.streamlines("CST_L"))
    again = tasks.MeasureTracts(bundles=given, **inputs)(cache_root=tmp_path / "cache")
    assert (tmp_path / again.table).read_text() != (out / "tracts.tsv").read_text()


def test_a_real_head_matches_a_real_atlas(tmp_path, data):
    atlas, out = data / "atlas", tmp_path / "out"
    assert fodl0("fit", data / "rescans/20dir/scan0.nii.gz", out, "--no-report") == 0
    images = "--template", atlas / "white.nii.gz", "--labels", atlas / "labels.nii.gz"
    assert fodl0("tracts", out, "--atlas", atlas, *images) == 0
    large = [name for name, count in column(out, "streamlines").items() if count >= 80]
    assert np.median([v for name, v in column(out, "agreement").items() if name in large]) > 0.72
    assert set(codes(out).values()) <= {"info"}
    labels, md = image(out / "tracts_labels.nii.gz"), image(out / "md.nii.gz")
    assert np.median(md[np.isin(labels, (4, 43))]) > 1.5 * np.median(md[np.isin(labels, (2, 41))])
