"""The page as Chromium paints it, under a user's mouse and keys."""

from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine

from pydra_fodl0.report import viewer
from pydra_fodl0.report.colours import GREYS, Scale
from pydra_fodl0.report.faults import Volume
from pydra_fodl0.report.maps import Map
from tests.report.browser import Browser
from tests.report.fits import GRIDS, SPOT, check, finding, make_fit, make_record

LARGE = ".pane.large canvas"
SIDES = {2: "LRPA", 1: "LRIS", 0: "PAIS"}  # by normal: left, right, bottom and top


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture
def show(browser, draw, tmp_path):
    """Open a fit's page. Afterwards, it must have fetched nothing and raised nothing."""
    page = tmp_path / "report.html"

    def show(*made, scripts=True, size=(1280, 720)):
        draw(*made)
        browser.open(page, scripts=scripts, size=size)
        if scripts:
            browser.wait_for("#stills.on-paper")

    yield show
    assert browser.seen("Runtime.exceptionThrown") == browser.seen("Log.entryAdded") == []
    fetched = {event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")}
    assert {url for url in fetched if not url.startswith("data:")} == {page.as_uri()}


def pane(normal):
    return f".pane[data-normal='{normal}']"


def cursor(browser):
    """The voxel of the stored image that the three captions name."""
    captions = [browser.of(f"{pane(normal)} output", "value") for normal in range(3)]
    indices = dict(caption.split(", ")[1].split(" = ") for caption in captions)
    return np.array([int(indices[axis]) for axis in "ijk"])


def middle_of(marked):
    """Of some pixels, as x and y."""
    assert marked.any()
    return np.argwhere(marked).mean(axis=0)[::-1] + 0.5


def sides(browser, panel):
    """The labels in the order in which they are painted: left, right, bottom and top."""
    places = browser.value(
        f"[...document.querySelectorAll({panel + ' b'!r})].map("
        "b => [b.textContent, b.getBoundingClientRect().x, b.getBoundingClientRect().y])"
    )
    across, down = (sorted(places, key=lambda place: place[n]) for n in (1, 2))
    return across[0][0] + across[-1][0] + down[-1][0] + down[0][0]


@pytest.mark.parametrize("grid", ["LAS", "LPS", "anisotropic", "sheared"])
def test_the_viewer_paints_the_spot_towards_its_labels_and_a_click_finds_it(browser, show, grid):
    voxels, anatomy, fit = make_fit(GRIDS[grid])
    show((voxels, anatomy, fit))
    browser.press("#map", "ArrowDown")
    for normal, labels in SIDES.items():
        assert sides(browser, pane(normal)) == labels
    browser.click("#sticks")
    for normal in SIDES:
        canvas = f"{pane(normal)} canvas"
        grey = browser.picture(canvas)[..., 0]
        x, y = middle_of(grey >= np.percentile(grey[grey > 0], 97))
        assert x > grey.shape[1] / 2 and y < grey.shape[0] / 2
        browser.click(canvas, (x, y))
    assert np.linalg.norm(apply_affine(voxels.affine, cursor(browser)) - SPOT) < 3


@pytest.mark.parametrize("grid", ["sagittal", "sheared"])
def test_the_viewer_draws_a_fibre_along_its_direction_in_the_world(browser, show, grid):
    direction = np.array([0.75, -0.3, 0.59])
    voxels, anatomy, fit = make_fit(GRIDS[grid], (1, 1, 1), direction)
    show((voxels, anatomy, fit))
    for normal in SIDES:
        if normal != 2:
            browser.click(f"{pane(normal)} button")
        pixels = browser.picture(LARGE)
        rows, columns = np.nonzero((pixels[..., 0] == 255) & (pixels[..., 1] < pixels[..., 2]))
        painted = np.linalg.eigh(np.cov(columns, -rows))[1][:, -1]
        edges = GRIDS[grid][:, np.abs(GRIDS[grid]).argmax(axis=1)]
        right, up = np.delete(edges * np.sign(np.diag(edges)), normal, axis=1).T
        right = right / np.linalg.norm(right)
        up = up - right * (up @ right)
        expected = np.array([direction @ right, direction @ up / np.linalg.norm(up)])
        assert abs(painted @ expected) / np.linalg.norm(expected) > np.cos(np.radians(2))


def test_slices_scroll_and_maps_switch(browser, show):
    voxels, anatomy, fit = make_fit(GRIDS["LPS"], (6, 7, 8))
    fit.coefficients.csf[:] = voxels.positions[:, 2] == 7
    show((voxels, anatomy, fit))
    assert browser.box("#stills")["height"] == 0
    for _ in range(5):
        browser.press("#map", "ArrowDown")
    assert browser.of(".controls .key:not([hidden])", "dataset.map") == "csf"

    def colour():
        pixels = browser.picture(LARGE)
        return tuple(np.median(pixels[pixels.any(axis=2)], axis=0))

    assert colour() == (0x0B, 0x16, 0x30)
    browser.press(f"{pane(2)} input", "End")
    assert cursor(browser)[2] == 7 and colour() == (255, 255, 255)
    browser.mouse("mouseWheel", LARGE, deltaX=0, deltaY=120)
    assert colour() == (0x0B, 0x16, 0x30) and cursor(browser)[2] == 6
    browser.press(f"{pane(0)} input", "Home")
    assert cursor(browser)[0] == 5  # the leftmost, in this storage order
    browser.click(LARGE)
    filled = browser.picture(LARGE).any(axis=2).mean()
    browser.press("#zoom", "End")
    assert filled < 0.9 < browser.picture(LARGE).any(axis=2).mean()


def test_a_huge_scan_is_thinned_and_still_names_its_slices(browser, show, monkeypatch):
    monkeypatch.setattr(viewer, "_MOST_VOXELS", 100)
    show(make_fit(shape=(9, 9, 9)))
    browser.press(f"{pane(2)} input", "End")
    browser.press(f"{pane(2)} input", "ArrowDown")
    assert cursor(browser).tolist() == [4, 4, 6]
    assert "one voxel in 2" in browser.of("#viewer", "innerText")


def test_the_first_screen_holds_the_verdict_the_checks_the_colours_and_the_mask(browser, show):
    additions = {"findings": [finding("serious", 30 * "Words. ")], "checks": 12 * [check(1, 0, 2)]}
    show(make_fit(), make_record() | additions)
    for name in ("#verdict", "#checks", "#directions", "#mask .slices"):
        box = browser.box(name)
        assert 0 < box["top"] < box["bottom"] <= 720, name


@pytest.mark.parametrize("width", [400, 740])
def test_nothing_spills_sideways(browser, show, width):
    record = make_record({"dwi": 12 * "long_name"}) | {"checks": [check(1, 0, 2)]}
    show(make_fit(shape=(4, 4, 4)), record, size=(width, 720))
    assert browser.of("html", "scrollWidth") <= width
    assert min(browser.box(f"{pane(normal)} input")["width"] for normal in SIDES) > 100


def test_the_keyboard_keeps_its_place_and_the_fibres_come_back(browser, show):
    show(make_fit(shape=(4, 4, 4)))
    browser.press(f"{pane(0)} button", "Enter")
    assert browser.of(".pane.large :focus", "ariaLabel") == "sagittal slice"
    for keys, has_sticks in ((2 * ["ArrowDown"], False), (["Home"], True)):
        for key in keys:
            browser.press("#map", key)
        assert browser.of("#sticks", "checked") == has_sticks


def test_a_cell_or_a_link_opens_a_dropped_slice_before_and_after(browser, show):
    voxels, anatomy, fit = make_fit(GRIDS["sagittal"], (4, 4, 10))
    after = Map("after-15", "After", "", np.ones(len(voxels)), Scale(GREYS, 0, 1))
    before = replace(after, name="before-15", values=np.where(voxels.positions[:, 2] == 8, 0.2, 1))
    residuals = {"axis": 2, "scores": np.zeros((20, 10)).tolist(), "mended": [[15, 8]]}
    residuals["places"] = {"dropped-slice": [[15, 8]]}
    show((voxels, anatomy, fit), None, residuals, {15: Volume(before, after)})

    def grey(selector):
        pixels = browser.picture(selector)
        return np.median(pixels[pixels.any(axis=2)])

    assert [grey(f".pair figure:nth-child({n}) svg") for n in (1, 2)] == [51, 255]
    browser.click("#residuals .mended")
    assert cursor(browser)[2] == 8 and grey(LARGE) == 51
    browser.press("#map", "ArrowDown")
    assert grey(LARGE) == 255
    browser.click("#residuals image", (5, 5))
    assert cursor(browser)[2] == 9 and "not volume 0" in browser.of("#shown", "innerText")
    browser.press("#fault-dropped-slice a", "Enter")
    assert cursor(browser)[2] == 8 and grey(LARGE) == 51


def test_the_pictures_show_without_scripts(browser, show):
    show(make_fit(GRIDS["oblique"]), scripts=False)
    assert browser.box("#viewer")["height"] == 0
    for name in ("directions", "csf", "fibres", "bundles"):
        assert (np.ptp(browser.picture(f"#{name} svg"), axis=2) > 50).sum() > 300, name
    for number, labels in enumerate(SIDES.values(), 1):
        panel = f"#response-voxels .slice:nth-child({number})"
        orange = (browser.picture(f"{panel} svg") == (0xFF, 0x7A, 0x1A)).all(axis=2)
        x, y = middle_of(orange)
        assert sides(browser, panel) == labels
        assert x > orange.shape[1] / 2 and y < orange.shape[0] / 2


def test_a_dropped_slice_is_painted_at_its_volume_and_slice(browser, show):
    voxels, anatomy, fit = make_fit(GRIDS["sagittal"], (4, 4, 10))
    scores = np.zeros((20, 10)).tolist()
    scores[15][8], scores[3], scores[0] = -40, 10 * [40], 10 * [None]
    residuals = {"axis": 2, "scores": scores, "mended": [[15, 8], [3, None]]}
    show((voxels, anatomy, replace(fit, sigma=None)), None, residuals, scripts=False)
    pixels = browser.picture("#residuals image")
    cell = np.divide(pixels.shape[1::-1], (20, 10))
    for colour, place in [("2166ac", (15.5, 1.5)), ("b2182b", (3.5, 5)), ("c3c8d1", (0.5, 5))]:
        marked = (pixels == list(bytes.fromhex(colour))).all(axis=2)
        np.testing.assert_allclose(middle_of(marked) / cell, place, atol=0.2)
    frame, outline = browser.box("#residuals image"), browser.box("#residuals .mended")
    corner = np.array([outline["x"] - frame["x"], outline["y"] - frame["y"]])
    np.testing.assert_allclose(corner / cell, (15, 1), atol=0.2)
    ends = browser.value("[...document.querySelectorAll('.end')].map(e => e.textContent)")
    assert ends == ["R", "L"]  # the third axis of this grid runs leftwards
