"""The pictures and the words of the page, read without a browser."""

import base64
import io
import json
import os
import re
import shlex
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from nibabel.affines import apply_affine
from PIL import Image

from pydra_fodl0.cli import build_parser
from pydra_fodl0.cli.options import request_from
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.sphere import half_sphere
from pydra_fodl0.report import bundles
from pydra_fodl0.report.figures import thumbnail
from pydra_fodl0.report.planes import Grid
from pydra_fodl0.settings import Settings
from tests.command import degrees_between
from tests.report.browser import part, text
from tests.report.fits import GRIDS, SPOT, check, finding, make_fit, make_record

NOTHING = np.zeros(0, int)


def slices(page, name):
    return part(page, name).findall(".//div[@class='slice']")


def labels(panel):
    return {label.get("style").split()[-1]: label.text for label in panel.findall("b")}


def bitmap(panel):
    """The pixels' colours, and where SVG puts their centres."""
    image = panel.find(".//image")
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(image.get("href").split(",")[1]))))
    matrix = np.array(image.get("transform")[7:-1].split(), float).reshape(3, 2)
    y, x = np.indices(pixels.shape[:2]).reshape(2, -1) + 0.5
    return pixels.reshape(-1, 3).astype(int), np.stack([x, y], axis=1) @ matrix[:2] + matrix[2]


def sticks(panel):
    """The middle of each stick, and the vector from one end to the other."""
    paths = " ".join(path.get("d") for path in panel.findall(".//path"))
    lines = np.array(re.findall(r"-?[\d.]+", paths), float).reshape(-1, 4)
    return lines[:, :2] + lines[:, 2:] / 2, lines[:, 2:]


@pytest.mark.parametrize("grid", GRIDS)
def test_sticks_bitmaps_and_labels_agree_with_the_world(draw, grid):
    panels = slices(draw(make_fit(GRIDS[grid])), "fibres")
    assert [labels(panel) for panel in panels] == [
        {"left": "L", "right": "R", "bottom": "P", "top": "A"},
        {"left": "L", "right": "R", "bottom": "I", "top": "S"},
        {"left": "P", "right": "A", "bottom": "I", "top": "S"},
    ]
    for panel in panels:
        middles, vectors = sticks(panel)
        normals = vectors[:, ::-1] * [1, -1]
        levels = np.sum(normals * middles, axis=1)
        meeting = np.linalg.lstsq(normals, levels)[0]
        assert np.abs(normals @ meeting - levels).max() < 0.6  # mm²: rounding only
        assert meeting[0] > 1 and meeting[1] < -1  # SVG's y points down

        colours, centres = bitmap(panel)
        brightest = centres[colours[:, 0] == colours[:, 0].max()].mean(axis=0)
        assert np.linalg.norm(brightest - meeting) < 2
        gaps = np.linalg.norm(middles[:, None] - centres, axis=2).min(axis=1)
        assert len(middles) == len(centres) and gaps.max() < 0.02


@pytest.mark.parametrize("grid", ["RAS", "LAS", "LPS", "sagittal", "anisotropic"])
def test_chosen_voxels_are_drawn_at_their_place_in_millimetres(draw, grid):
    voxels, anatomy, fit = make_fit(GRIDS[grid])
    fit = replace(fit, response_voxels=fit.response_voxels[:1])
    position = voxels.positions[fit.response_voxels[0]]
    x, y, z = apply_affine(voxels.affine, position)
    panels = slices(draw((voxels, anatomy, fit)), "response-voxels")
    for panel, expected in zip(panels, [(x, -y), (x, -z), (y, -z)], strict=True):
        colours, centres = bitmap(panel)
        np.testing.assert_allclose(centres[colours[:, 0] - colours[:, 2] > 200], [expected])
        axis, index = panel.find("small").text.split(", ")[1].split(" = ")
        assert position["ijk".index(axis)] == int(index)


@pytest.mark.parametrize("grid", ["sagittal", "oblique"])
@pytest.mark.parametrize("axis", range(3))
def test_colours_are_those_of_the_world_axes(draw, grid, axis):
    page = draw(make_fit(GRIDS[grid], (5, 6, 7), direction=-np.eye(3)[axis]))
    for panel in slices(page, "directions"):
        assert (bitmap(panel)[0] == 255 * np.eye(3)[axis]).all()
    for path in part(page, "fibres").iter("path"):
        assert np.argmax(list(bytes.fromhex(path.get("stroke")[1:]))) == axis
    assert ("tilted by" in text(page)) == (grid == "oblique")


@pytest.mark.parametrize("grid", GRIDS)
def test_a_thumbnail_has_the_front_up_and_the_right_on_the_right(grid):
    voxels = make_fit(GRIDS[grid])[0]
    x, y, _ = apply_affine(voxels.affine, voxels.positions).T
    vectors = np.where(((x > 0) & (y > 0))[:, None, None], [[1.0, 0, 0]], [[0, 0, 1.0]])
    url = thumbnail(vectors, voxels.mask, voxels.affine)
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(url.split(",")[1]))))
    assert pixels.shape == (96, 96, 3) and len(url) < 5000
    assert pixels[[32, 32, 64, 64], [32, 64, 32, 64]].argmax(axis=1).tolist() == [2, 0, 2, 2]


@pytest.mark.parametrize("shape", [(12, 10, 1), (1, 9, 8), (2, 1, 1), (1, 1, 1)])
def test_single_slices_and_tiny_crops(draw, shape):
    page = draw(make_fit(shape=shape))
    x, y, z = shape
    assert [len(sticks(panel)[0]) for panel in slices(page, "fibres")] == [x * y, x * z, y * z]
    assert not re.search(r"\b(nan|inf)\b", " ".join(e.get("transform", "") for e in page.iter()))


def test_a_large_slice_shows_a_window_of_glyphs_around_its_fibres(draw):
    voxels, anatomy, fit = make_fit(shape=(150, 120, 1))
    fit.peaks.fractions[(voxels.positions[:, :2] < [130, 100]).any(axis=1)] = 0
    axial = slices(draw((voxels, anatomy, fit)), "fibres")[0]
    assert len(sticks(axial)[0]) == 20 * 20
    assert len(bitmap(axial)[0]) < 150 * 120 / 4


def test_a_fit_without_fibres_or_chosen_voxels(draw):
    voxels, anatomy, fit = make_fit(shape=(4, 4, 4))
    fit.peaks.fractions[:] = fit.peaks.cones[:] = 0
    anatomy[0, 0, 0] = np.nan
    page = draw((voxels, anatomy, replace(fit, response_voxels=NOTHING, csf_voxels=NOTHING)))
    assert part(page, "fibres").find(".//path") is None
    assert "No streamline" in text(part(page, "bundles"))
    assert text(part(page, "distribution")).startswith("Share of the fitted voxels 100.0% 0 fibres")
    assert "response was supplied" in text(part(page, "methods"))
    assert "2.90 µm²/ms, was assumed" in text(part(page, "methods"))


def test_methods_paragraph_claims_no_more_than_the_scan_allowed(draw):
    voxels, anatomy, fit = make_fit(shape=(3, 3, 3))
    assert "was fitted in" in text(part(draw((voxels, anatomy, fit)), "methods"))
    voxels = replace(voxels, scheme=Scheme(np.full(8, 2000.0), half_sphere(8)))
    fit = replace(fit, dictionary=replace(fit.dictionary, csf=3e-3))
    said = text(part(draw((voxels, anatomy, fit)), "methods"))
    assert "under the noise floor" in said and "was fitted in" not in said
    assert "zero to two fibres" in said


def test_scheme_and_response_are_listed_for_each_shell(draw):
    page = draw(make_fit(shape=(3, 3, 3), bvals=(995, 1005, 3000)))
    rows = [[text(cell) for cell in row] for row in part(page, "scheme").iter("tr")]
    assert rows[1:] == [
        ["1000", "995\N{EN DASH}1005", "20", "1.70", "0.30", "0.80"],
        ["3000", "3000\N{EN DASH}3000", "10", "1.70", "0.30", "0.80"],
    ]
    curve = part(page, "scheme").find(".//polyline").get("points").replace(",", " ").split()
    np.testing.assert_allclose(
        [float(curve[1]), float(curve[-1])], -180 * np.exp([-1.7, -0.3]), atol=0.06
    )


@pytest.mark.parametrize(
    ("settings", "inputs", "said", "unsaid"),
    [
        (
            {},
            {},
            ["Rician", "dispersion", "spatial prior", "estimated from the data", "density"],
            ["L2L0", "dictionary", "apodised"],
        ),
        (
            {"fod_units": "fractions", "noise_kind": "magnitude"},
            {},
            ["apodised", "treated as magnitudes"],
            ["density", "recognised"],
        ),
        ({"spatial": False, "sigma": 12.5}, {}, ["on its own", "set to 12.5"], ["neighbours"]),
        ({}, {"sigma_map": "s.nii", "mask": "m.nii"}, ["supplied map", "supplied brain mask"], []),
        ({"method": "l2l0", "k": 3}, {}, ["k = 3", "L2L0", "10%"], ["Rician", "noise level"]),
        ({"method": "l2l1", "beta": 0.25}, {}, ["0.25", "L2L1"], ["reweighted"]),
        ({"method": "l2l2", "lmax": 6}, {}, ["DIPY", "20%", "degree 6"], ["CSF", "apodised"]),
    ],
)
def test_methods_paragraph_fits_the_run(draw, settings, inputs, said, unsaid):
    page = draw(make_fit(shape=(3, 3, 3)), make_record(inputs, **settings))
    paragraph = text(page.find(".//p[@class='cite']"))
    assert "30 at b = 2000 s/mm²" in paragraph
    assert [words for words in said + unsaid if words in paragraph] == said


def test_methods_paragraph_tells_of_mends_only_if_they_were_made(draw):
    def paragraph(severity, mended):
        record = make_record() | {"findings": [finding(severity) | {"code": "signal-drift"}]}
        residuals = {"axis": 2, "scores": np.zeros((4, 2)).tolist(), "mended": mended}
        return text(part(draw(make_fit(shape=(2, 2, 2)), record, residuals), "methods"))

    mends = ["1 volume that", "dropout in 2 slices", "change of gain"]
    made, unmade = paragraph("warning", [[1, None], [2, 0], [3, 1]]), paragraph("serious", [])
    assert all(words in made and words not in unmade for words in mends)


def test_a_reconstruction_of_the_users_own_is_not_passed_off_as_ours(draw):
    record = make_record()
    record["settings"]["method"] = "custom"
    page = draw(make_fit(shape=(2, 2, 2)), record)
    said = text(page.find(".//p[@class='cite']"))
    assert "describe it here" in said and "Daducci" not in said
    assert part(page, "command") is None and len(slices(page, "directions")) == 3


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"spatial": False, "sigma": 1 / 3, "shells": (1000, 2500), "exports": ("dipy", "fsl")},
        {"method": "l2l1", "beta": 0.25, "lmax": 6, "b0_threshold": 0},
    ],
)
def test_the_command_asks_for_the_same_fit(draw, settings):
    files = {"dwi": "/a b/it's.nii", "bval": "/$x.bval", "bvec": "/x.bvec", "mask": "/m.nii"}
    record = json.loads(json.dumps(make_record(files, **settings) | {"gradient_frame": "voxel"}))
    days = {datetime.now(UTC).date().isoformat()}
    page = draw(make_fit(shape=(2, 2, 2)), record)
    assert page.find(".//time").text in days | {datetime.now(UTC).date().isoformat()}
    words = shlex.split(part(page, "command").text.replace("\\\n", ""))
    args = build_parser().parse_args(words[1:])
    request = request_from(args, args.dwi)
    assert request.settings == Settings(**settings, bvec_frame="voxel")
    assert {role: str(getattr(args, role)) for role in files} == files


@pytest.mark.parametrize(("method", "entries"), [("refined", 2), ("l2l2", 4)])
def test_bibtex_has_a_whole_entry_for_each_source(draw, method, entries):
    bibtex = part(draw(make_fit(shape=(2, 2, 2)), make_record(method=method)), "bibtex").text
    entry = r"@\w+\{\w+,\n(?:  \w+ = \{.+\},\n)+\}"
    assert re.subn(entry, "", bibtex)[1] == entries and not re.sub(entry, "", bibtex).strip()
    assert bibtex.count("{") == bibtex.count("}") and r"$\ell_0$" in bibtex


def test_only_the_maps_that_a_method_fills_are_shown(draw):
    voxels, anatomy, fit = make_fit(shape=(3, 3, 3))

    def shown(fit):
        page = draw((voxels, anatomy, fit))
        names = [option.get("value") for option in part(page, "map")][2:]
        assert all(len(slices(page, name)) == 3 for name in names)
        return set(names)

    always = {"count", "fibre", "sum", "nmse"}
    peaks = replace(fit.peaks, densities=fit.peaks.fractions, dispersions=fit.peaks.cones)
    extras = {"csf", "grey", "uncertainty", "sigma", "density", "dispersion"}
    assert shown(replace(fit, peaks=peaks)) == always | extras
    fit.coefficients.grey[:] = fit.coefficients.csf[:] = fit.peaks.cones[:] = 0
    assert shown(replace(fit, sigma=None)) == always


@pytest.mark.parametrize(
    ("additions", "level", "listed"),
    [
        ({}, "clear", []),
        ({"findings": [finding("info")], "checks": [check(1, 0, 2)]}, "clear", ["info"]),
        ({"warnings": ["Of a record with no findings."]}, "warning", ["warning"]),
        ({"checks": [check(1, 0, 2), check(3, 0, 2, passed=False)]}, "warning", []),
        (
            {"findings": [finding("info"), finding("serious", "A")], "warnings": ["B", "A"]},
            "serious",
            ["serious", "warning", "info"],
        ),
    ],
)
def test_the_verdict_is_that_of_the_worst_sign(draw, additions, level, listed):
    verdict = draw(make_fit(shape=(2, 2, 2)), make_record() | additions).find(".//main")[0][0]
    headline = {"clear": "No fault found", "warning": "Look before", "serious": "Do not use"}
    assert verdict.get("class") == f"banner {level}" and headline[level] in text(verdict[0])
    assert [item.find("b").text for item in verdict.iter("li")] == listed


def test_each_check_has_its_figure_and_range_and_failures_lead(draw):
    checks = [
        check(1.6e-3, 1.2e-3, 2.2e-3, unit="mm²/s"),
        check(None, None, 3),
        check(0, None, 0),
        check(74, None, 5, passed=False, unit="%"),
        check(-2, 8, None, passed=False),
    ]
    page = draw(make_fit(shape=(2, 2, 2)), make_record() | {"checks": checks})
    rows = list(part(page, "checks"))[1:]
    assert [(row.get("class"), text(row[2]), text(row[3])) for row in rows] == [
        ("failed", "74%", "≤ 5%"),
        ("failed", "-2", "≥ 8"),
        ("passed", "1.6 µm²/ms", "1.2 to 2.2"),
        ("unmade", "not measured", "≤ 3"),
        ("passed", "0", "0"),
    ]
    for row in rows[:3]:
        low, _, high = map(float, re.findall(r"[\d.]+", row.findall(".//path")[1].get("d")))
        place = float(row.find(".//circle").get("cx"))
        assert 0 < place < 70 and (low < place < high) == (row.get("class") == "passed")


def test_the_mask_is_shown_against_the_tissue_that_it_leaves_out(draw):
    voxels, _, fit = make_fit(shape=(4, 4, 4))
    mask = np.pad(voxels.mask, 10)
    page = draw((replace(voxels, mask=mask), np.ones(mask.shape), fit))
    assert [len(bitmap(panel)[0]) for panel in slices(page, "mask")] == 3 * [24 * 24]


@pytest.mark.parametrize(("grid", "scale"), [("LPS", 1), ("anisotropic", 0.05), ("sheared", 1)])
def test_streamlines_point_at_the_spot_at_any_voxel_size(grid, scale):
    voxels, anatomy, fit = make_fit(GRIDS[grid])
    affine = np.diag([scale, scale, scale, 1]) @ voxels.affine
    box = Grid(voxels.mask, anatomy, affine)
    lines = bundles.track(box, fit.peaks).streamlines
    spot = scale * SPOT - apply_affine(affine, voxels.positions[box.rows[0, 0, 0]])
    errors = [degrees_between(np.diff(line, axis=0), spot - line[:-1]) for line in lines[:500]]
    assert len(lines) > 1000 and np.median(np.concatenate(errors)) < 3


def test_bundles_are_seen_from_the_side_that_the_caption_names():
    voxels, anatomy, _ = make_fit(shape=(21, 21, 21))
    along = np.linspace(0, 40, 41)[:, None]
    # Blue is right of, and behind, both others. Red is above green, and in front of the middle.
    lines = [along * [1, 0, 0] + [0, 30, 30], along * [0, 1, 0] + [10, 0, 10]]
    lines.append(along * [0, 0, 1] + [30, 10, 0])
    figure = bundles.draw(Grid(voxels.mask, anatomy, voxels.affine), bundles.Bundles(lines, 3, 1))

    def colour(view, right, up):
        panel = figure.panels[view]
        at = (np.array([right, up]) + 2) / np.diag(panel.plane.steps)
        return "rgb"[panel.colours[tuple(at.astype(int))].argmax()]

    assert [panel.plane.caption for panel in figure.panels] == [
        "from above",
        "from behind",
        "from the right",
    ]
    assert [colour(0, 10, 30), colour(1, 30, 30), colour(2, 10, 10)] == ["r", "b", "b"]
    assert [colour(0, 10, 5), colour(1, 5, 30), colour(2, 35, 10)] == ["g", "r", "g"]


def test_warnings_come_first_names_stay_text_and_nothing_is_fetched(draw):
    name = "<img src=x onerror=alert(1)>&amp;{{ 7 }} 'é\".nii"
    inputs = {"dwi": f"/<b>/{name}", "mask": os.fsdecode(b"latin\xe9.nii")}
    page = draw(make_fit(shape=(3, 3, 3)), make_record(inputs, [f"{name} </li> is odd"]))
    assert page.find(".//h1").text == name
    assert [item.text for item in part(page, "warnings").iter("span")] == [f"{name} </li> is odd"]
    assert inputs["dwi"] in text(part(page, "run"))
    assert page.find(".//img") is None and len(page.findall(".//script")) == 2
    links = [element.get("href") for element in page.iter() if element.get("href")]
    assert all(link.startswith("data:") or part(page, link[1:]) is not None for link in links)


def test_drawing_needs_no_home_folder(tmp_path):
    script = (
        "import sys, pathlib; from tests.report.fits import *;"
        "from pydra_fodl0.report.page import write_report;"
        "write_report(pathlib.Path(sys.argv[1]), *make_fit(shape=(3, 3, 3)), make_record())"
    )
    home = tmp_path / "home"
    home.touch()  # not even root can make a folder in a file
    environment = {k: v for k, v in os.environ.items() if not k.startswith("XDG_")}
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "report.html"],
        env=environment | {"HOME": str(home), "PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "report.html").stat().st_size > 10_000
