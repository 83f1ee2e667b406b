"""The study's command, its cache, its bounds and its voxel scores."""

import csv
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pydra_fodl0.evaluation.scores import score
from pydra_fodl0.model.signal.sphere import half_sphere
from study import __main__ as command
from study import conditions, run
from study.bounds import BOUNDS, Bound
from study.pages.claims import Claim
from study.pages.tables import TABLES, _best_peer
from study.peers import PEERS, fit_peer
from study.real import halves, read_scan
from study.records import Folders, Scan
from study.results import Results
from study.simulated import Bundles, Kind, Unrelated
from study.subsets import even_halves, even_subset
from study.trials.voxels import Voxelwise, measure

ROOT = Path(__file__).parents[2]
PAGES = ("README.md", "docs/accuracy.md", "docs/paper.md")


def test_one_part_from_command_to_page(data, mrtrix, tmp_path, monkeypatch, capsys):
    crop = replace(next(conditions.PARTS["halves"]()), peers=("csd",))
    monkeypatch.setitem(conditions.PARTS, "halves", lambda: [crop])
    monkeypatch.setattr(command, "_ROOT", tmp_path)
    (tmp_path / "docs").mkdir()
    for page in PAGES:
        shutil.copy(ROOT / page, tmp_path / page)
    words = [str(tmp_path), "--parts", "halves", "--data", str(data), "--nprocs", "1", "--docs"]
    status = command.main(words)
    verdicts = re.findall(r"^(met|MISSED) +halves", capsys.readouterr().out, re.M)
    assert len(verdicts) == 2 and status == ("MISSED" in verdicts)
    with (tmp_path / "study.tsv").open(encoding="utf-8") as file:
        ours, theirs = (float(row["same"]) for row in csv.DictReader(file, delimiter="\t"))
    assert ours > theirs
    before, after = ((root / PAGES[1]).read_text("utf-8").splitlines() for root in (ROOT, tmp_path))
    assert any(line.startswith(f"| Crop E | {ours:.1f} /") for line in after)
    assert len(set(after) - set(before)) <= 3  # the other parts' tables stay


def test_every_table_is_on_a_page():
    text = "".join((ROOT / page).read_text(encoding="utf-8") for page in PAGES)
    assert set(re.findall(r"<!-- study: (\w+) -->", text)) - {"timing"} == set(TABLES)


def test_a_change_in_our_code_leaves_the_peers_cached(mrtrix, tmp_path, monkeypatch):
    source, ran = Unrelated(seed=1, kinds=(Kind("one", (1,)),), count=10), []
    chosen = [conditions.Condition("tiny", source, Voxelwise(), ("csd",))]
    monkeypatch.setattr(Voxelwise, "run", lambda _, s, method, f: ran.append(method) or [{}])

    def methods(**options):
        rows = run.run_conditions(chosen, Folders(tmp_path, tmp_path), **options)
        return [row["method"] for row in rows]

    assert methods(only="peers") == ran == ["csd"]
    assert methods() == methods() == ["fodl0", "csd"] and ran == ["csd", "fodl0"]
    monkeypatch.setattr(run, "_our_digest", lambda: "changed")
    assert methods(only="ours") == ["fodl0", "csd"] and ran == ["csd", "fodl0", "fodl0"]


def test_l2l0_counts_the_papers_fibres_best(tmp_path):
    standard = conditions.select(["paper"], peers=())[0]
    pd = Results(run.run_conditions([standard], Folders(tmp_path, tmp_path))).value
    l0, *others = (pd("paper", standard.name, method, "pd") for method in standard.methods)
    assert l0 <= 6 and l0 < min(others)


@pytest.mark.parametrize(
    "name", ["curved bundles, 15 directions", "infant", "ex vivo", "no shells"]
)
def test_the_default_finds_the_fibres_of_curved_bundles(name, tmp_path):
    (chosen,) = (c for c in conditions.select(["voxels"], peers=()) if c.name.startswith(name))
    row, *_ = run.run_conditions([chosen], Folders(tmp_path, tmp_path))
    assert row["success"] > 95 and row["empty"] > 90


@pytest.mark.parametrize("peer", PEERS)
def test_each_peer_is_run_in_the_world_frame(peer, mrtrix):
    scan = Bundles(seed=1, shape=(8, 8, 2), snr=60).build(None)["scan"]
    flipped = replace(scan, affine=np.diag([-2.0, 2, 2, 1]))
    peaks = next(iter(fit_peer(flipped, peer, iterations=60).values()))
    single = scan.groups["1 true"]
    assert score(peaks[single[scan.scored], :1], scan.truth[single]).angular_error < 3


def test_a_peers_best_threshold_drops_what_its_usual_one_keeps():
    everywhere = np.ones((1, 1, 2), bool)
    truth = np.broadcast_to([1.0, 0, 0], (1, 1, 2, 1, 3))
    scan = Scan(None, None, None, None, {"all": everywhere}, {}, everywhere, truth)
    peaks = np.array([[[1, 0, 0], [0, 0.15, 0]], [[1, 0, 0], [0, 0.35, 0]]])
    usual, best = measure(scan, "csd", {"scan": {"lmax 8": peaks}})
    assert (usual["success"], best["success"]) == (50, 100)
    assert "40%" in best["setting"]


def test_subsets_are_more_even_than_random_ones():
    directions, rng = half_sphere(64), np.random.default_rng(0)

    def condition_number(chosen):
        x, y, z = directions[chosen].T
        return np.linalg.cond(
            np.stack([x**i * y**j * z ** (4 - i - j) for i in range(5) for j in range(5 - i)])
        )

    first, second = even_halves(directions)
    assert sorted([*first, *second]) == list(range(64))
    for chosen, size in (first, 32), (second, 32), (even_subset(directions, 20), 20):
        assert len(set(chosen)) == size
        random = [condition_number(rng.permutation(64)[:size]) for _ in range(100)]
        assert condition_number(chosen) < np.percentile(random, 10)


def test_halves_share_no_volume(data, mrtrix):
    pair = halves(read_scan(data / "multishell_oblique/dwi"))
    volumes = [volume.tobytes() for half in pair for volume in np.moveaxis(half.data, 3, 0)]
    assert len(set(volumes)) == len(volumes) == 102


def test_verdicts():
    def verdict(*values):
        keys = {"part": "halves", "method": "fodl0", "group": "all"}
        results = Results(keys | {"condition": "ab"[i], "same": v} for i, v in enumerate(values))
        return Bound("halves", "", lambda case: case("same"), 1, 5, ("a", "b")).judge(results)[0]

    assert verdict(1, 5) == "met" and verdict(3) == "not measured"
    assert {verdict(3, 5.1), verdict(0.9, 3), verdict(3, np.nan)} == {"MISSED"}
    verdicts = [Claim("", "", np.array([1, 2, 3]), above=bound).verdict for bound in (0, 1, 2)]
    assert verdicts == ["reproduced", "partly", "not reproduced"]


def test_bounds_name_conditions_that_exist_and_no_seed_is_for_tuning():
    chosen = conditions.select([*conditions.USUAL, "paper"])
    assert min(getattr(c.source, "seed", 1000) for c in chosen) >= 1000
    names = {(c.part, c.name) for c in chosen}
    assert {(bound.part, name) for bound in BOUNDS for name in bound.conditions} <= names
    with (ROOT / "study/voxels_0.2.0.tsv").open(encoding="utf-8") as file:
        released = {row["condition"] for row in csv.DictReader(file, delimiter="\t")}
    assert released == {name for part, name in names if part == "voxels"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--docs", "--peers", "csd"], "needs every condition and peer"),
        (["--data", "absent"], "absent is missing"),
        (["--match", "nothing"], "no condition"),
    ],
)
def test_refusals(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        command.main(["out", *words])
    assert message in capsys.readouterr().err


def test_the_best_peer_is_found_among_close_scores():
    scores = {"fodl0": 0.856, "msmt": 0.848, "ss3t": 0.867}
    place = {"part": "rescans", "condition": "20dir", "group": "all"}
    rows = [place | {"method": m, "correlation": np.float32(v)} for m, v in scores.items()]
    assert _best_peer(Results(rows), *place.values(), "correlation")[1] == "0.867 (SS3T-CSD)"
