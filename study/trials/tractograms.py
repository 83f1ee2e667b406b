"""What ``tckgen`` draws from each method's FOD."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from study import ours
from study.records import BEST, OURS, Folders, Row, Scan
from study.tracking import brains, streamlines
from study.tracking.fods import peer_fod
from study.tracking.streamlines import ALGORITHMS, BRAIN_SEEDS, SEEDS, Field, track
from study.trials.sources import Geometry

CUTOFFS = (0.05, 0.2, 0.3)  # besides the default of 0.1

_PILOT = 0.15  # of the seeds, to choose a cutoff with


@dataclass(frozen=True)
class BundleTracks:
    """Valid streamlines and overlap on a bundle phantom."""

    geometry: Geometry
    seeds: int = SEEDS

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """A row for each algorithm, and for a peer another at its best cutoff."""
        bundles = self.geometry.bundles(folders)
        fod = _fod(scans["scan"], method, bundles.near_fibres)
        score = partial(streamlines.score_bundles, bundles=bundles)
        field = streamlines.bundle_field(bundles)
        for algorithm in ALGORITHMS:
            yield from _tracked(fod, field, algorithm, method, self.seeds, score)


@dataclass(frozen=True)
class FibercupTracks:
    """Valid streamlines on the physical phantom."""

    seeds: int = SEEDS // 2

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """iFOD2's row, and for a peer another at its best cutoff."""
        field = streamlines.fibercup_field(folders.data / "fibercup")
        score = partial(streamlines.score_fibercup, folder=folders.data / "fibercup")
        fod = _fod(scans["scan"], method, field.mask)
        yield from _tracked(fod, field, "iFOD2", method, self.seeds, score)


@dataclass(frozen=True)
class BrainTracks:
    """Where iFOD2's streamlines go in a whole brain, cut to a `share` of its directions."""

    share: float = 1.0
    seeds: int = BRAIN_SEEDS

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """One row, which also carries the FOD in the brain for the pictures."""
        scan = brains.cut_down(scans["scan"], self.share) if self.share < 1 else scans["scan"]
        field = brains.brain_field(scan)
        fod = _fod(scan, method, field.mask)
        tracks = track(fod, field, seeds=self.seeds)
        scores = streamlines.score_brain(tracks, field, scan.groups[brains.VENTRICLES], self.seeds)
        yield scores | {"fod": fod[field.mask]}


def _fod(scan: Scan, method: str, within: np.ndarray) -> np.ndarray:
    return ours.fit(scan).fod if method == OURS else peer_fod(scan, method, within)


def _tracked(
    fod: np.ndarray, field: Field, algorithm: str, method: str, seeds: int, score: Callable
) -> Iterator[Row]:
    """A peer's best cutoff is the one that gives the most valid streamlines for each seed."""

    def attempt(cutoff: float | None, count: int) -> Row:
        tracks = track(fod, field, algorithm, cutoff=cutoff, seeds=count)
        row = {"group": algorithm, "setting": f"cutoff {cutoff or 'by default'}"}
        return row | score(tracks, seeds=count)

    tried = [attempt(None, seeds)]
    yield tried[0]
    if method != OURS:
        pilots = {c: attempt(c, round(_PILOT * seeds))["valid_seeds"] for c in CUTOFFS}
        cutoff = max(pilots, key=pilots.__getitem__)
        if pilots[cutoff] > tried[0]["valid_seeds"]:
            tried.append(attempt(cutoff, seeds))
        yield max(tried, key=lambda row: row["valid_seeds"]) | {"method": method + BEST}
