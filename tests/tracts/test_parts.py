"""Reading bundles, the score's gradient, measures and z-scores, against independent truth."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from pydra_fodl0.errors import InputError
from pydra_fodl0.tracts import bundles, checks
from pydra_fodl0.tracts.fibres import IMAGES, read_fibres
from pydra_fodl0.tracts.grid import unit
from pydra_fodl0.tracts.matching import Field, monomials, polynomials
from pydra_fodl0.tracts.measures import measure
from pydra_fodl0.tracts.norms import z_scores
from study.tracts import flag_rates
from tests.tracts import head


def fibres_of(out, *args, **options):
    head.save_fit(out, *args, **options)
    return read_fibres({name: out / f"{name}.nii.gz" for name in IMAGES})


def bundle(name, folder):
    head.save_lines(folder / "bundle.tck", head.streamlines(name))
    return bundles.read_bundle(name, folder / "bundle.tck")


@pytest.mark.parametrize("ending", [".trk", ".trx", ".tck.gz", ".trk.gz", ".trx.gz"])
def test_every_format_that_dipy_writes_gives_the_same_points(tmp_path, ending):
    from dipy.io.stateful_tractogram import Space, StatefulTractogram
    from dipy.io.streamline import save_tractogram

    grid = head.save_image(tmp_path / "grid.nii", head.BRAIN, codes="LPS")
    lines = nib.streamlines.ArraySequence(map(np.float32, head.streamlines("AF_L")))
    path = tmp_path / f"AF.v2{ending.removesuffix('.gz')}"
    save_tractogram(StatefulTractogram(lines, str(grid), Space.RASMM), str(path))
    if ending.endswith(".gz"):
        path.with_name(f"AF.v2{ending}").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    ((name, found),) = bundles.find_bundles(tmp_path).items()
    assert name == "AF.v2"
    wanted = bundle("AF_L", tmp_path).points
    np.testing.assert_allclose(bundles.read_bundle(name, found).points, wanted, atol=0.03)


def test_dipys_atlas_is_found_from_any_of_its_folders(tmp_path):
    top = tmp_path / "bundle_atlas_hcp842"
    inner = top / "Atlas_80_Bundles"
    for name in ("bundles/AF_L.trk", "bundles/._AF_L.trk", "whole_brain/whole_brain_MNI.trk"):
        (inner / name).parent.mkdir(parents=True, exist_ok=True)
        (inner / name).touch()
    (top / "Atlas_80_Bundles.zip").touch()
    for folder in (top, inner, inner / "bundles"):
        assert bundles.find_bundles(folder) == {"AF_L": inner / "bundles/AF_L.trk"}
    (inner / "bundles/AF_L.tck").touch()
    with pytest.raises(InputError, match="both be the tract AF_L"):
        bundles.find_bundles(top)


@pytest.mark.parametrize("seed", range(3))
def test_streamlines_run_one_way_however_they_were_stored(tmp_path, seed):
    for name, axis, words in [("CST_L", 2, "bottom"), ("AF_R", 1, "back"), ("CC_front", 0, "left")]:
        points = bundle(name, tmp_path).points
        flips = np.random.default_rng(seed).random(len(points)) < seed / 2
        found = bundles.orient(name, np.where(flips[:, None, None], points[:, ::-1], points))
        assert found.direction.startswith(words)
        assert np.all(found.points[:, -1, axis] > found.points[:, 0, axis])


@pytest.mark.parametrize(
    "pattern", ["AF_{}", "Arcuate{}", "Cingulum{}_Frontal", "{}_SLF", "SLF{}", "Lemniscus{}_2"]
)
def test_sides_are_read_from_the_names_in_use(pattern):
    points = np.ones((1, bundles.NODES, 3), np.float32)
    for sides in [("Left", "Right"), ("left", "right")] + [("L", "R")] * (pattern != "SLF{}"):
        pair = [
            bundles.Bundle(pattern.format(s), x * points)
            for s, x in zip(sides, (1, -1), strict=True)
        ]
        assert checks._sideways(pair)[0] < -0.5


def test_the_polynomial_is_the_fourth_power_of_the_cosine_less_its_mean():
    axes, tangents = unit(np.random.default_rng(0).normal(size=(2, 50, 3)))
    found = (polynomials(axes, 4) * monomials(tangents, 4)).sum(1)
    np.testing.assert_allclose(found, (axes * tangents).sum(1) ** 4 - 0.2, atol=1e-5)


def test_the_scores_gradients_are_its_differences(tmp_path):
    field, rng = Field(fibres_of(tmp_path)), np.random.default_rng(0)
    field.blur(3)
    given = np.stack([rng.uniform(-20, 20, (400, 3)), 2 * rng.normal(size=(400, 3))])
    for which, gradient in enumerate(field.score(*given)[1:]):
        step = np.zeros_like(given)
        step[which] = 0.005 * np.sign(gradient)
        change = field.score(*given + step)[0] - field.score(*given - step)[0]
        assert change == pytest.approx(2 * (gradient * step[which]).sum(), rel=0.02)


def test_a_tract_is_measured_through_a_crossing_and_a_lost_fibre_counts_as_zero(tmp_path):
    line = np.linspace([0, -20, 0], [0, 20, 0], bundles.NODES, dtype=np.float32)
    peaks = np.zeros((*head.SHAPE, 2, 3))
    peaks[..., 0, :], peaks[..., 1, :] = [0.4, 0, 0], [0, -0.3, 0]
    peaks[head.CENTRES[..., 1] > 0, 1] = 0
    tract = measure(fibres_of(tmp_path, peaks), bundles.Bundle("", line[None]))
    wanted = {"density": 0.3, "fraction": 0.15, "fa": 0.5, "md": 7e-4, "length": 40}
    assert tract.values == pytest.approx(wanted | {"coverage": 1, "agreement": 0.5}, rel=1e-3)
    np.testing.assert_allclose(tract.profiles["density"][[0, 40, 60, 99]], [0.6, 0.6, 0, 0], 1e-5)

    cut = fibres_of(tmp_path, peaks, mask=head.CENTRES[..., 1] < 0)
    tract = measure(cut, bundles.Bundle("", line[None]))
    assert (tract.values["density"], tract.values["coverage"]) == pytest.approx((0.6, 0.5), 1e-3)
    assert np.isnan(tract.profiles["density"]).tolist() == [False] * 50 + [True] * 50
    assert np.isnan(measure(cut, bundles.Bundle("", line[None] + 17)).values["density"])


def test_fa_along_a_bundle_is_what_mrtrix_samples(tmp_path, mrtrix):
    tract = measure(fibres_of(tmp_path), bundle("AF_L", tmp_path))
    files = (tmp_path / name for name in ("bundle.tck", "fa.nii.gz", "means.txt"))
    mrtrix("tcksample", *files, "-stat_tck", "mean")
    assert tract.values["fa"] == pytest.approx(np.loadtxt(tmp_path / "means.txt").mean(), abs=2e-3)


def test_z_scores_are_those_of_a_regression_that_leaves_the_person_out():
    rng = np.random.default_rng(0)
    values, ages = rng.normal(size=20), rng.uniform(20, 80, 20)
    controls, own = np.arange(20) < 15, np.r_[0:15, 3, [-1] * 4]
    z, expected = z_scores(values, ages[:, None], controls, own)
    for scan in (0, 3, 15, 19):
        used = controls & (np.arange(20) != own[scan])
        x, y, count = ages[used], values[used], used.sum()
        line = stats.linregress(x, y)
        spread = np.std(y - line.intercept - line.slope * x, ddof=2)
        error = spread * np.sqrt(1 + 1 / count + (ages[scan] - x.mean()) ** 2 / (count * x.var()))
        assert expected[scan] == pytest.approx(line.intercept + line.slope * ages[scan])
        t = (values[scan] - expected[scan]) / error
        assert z[scan] == pytest.approx(stats.norm.ppf(stats.t.cdf(t, count - 2)))


def test_there_is_no_z_score_without_grounds():
    values, everyone = np.random.default_rng(0).normal(size=14), np.arange(14)
    site = np.c_[everyone == 13, np.where(everyone == 12, np.nan, 0)]
    own = np.where(everyone < 10, everyone, -1)
    assert np.flatnonzero(np.isnan(z_scores(values, site, own >= 0, own)[0])).tolist() == [12, 13]
    assert np.isnan(z_scores(values, site, everyone < 9, own)[0]).all()
    assert np.isnan(z_scores(values, everyone[:, None], own >= 0, own)[0]).all()
    assert np.isnan(z_scores(np.ones(14), site, own >= 0, own)[0]).all()


def test_one_sound_scan_in_twenty_is_flagged_even_with_few_controls():
    rates = flag_rates(12, np.inf, studies=100, seed=1, tracts=8)
    assert 0.03 < rates["false"] < 0.06 and rates["plain"] > 0.2
