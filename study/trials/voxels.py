"""Peaks against the true fibres, or against those of the full scan."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import product

import numpy as np

from pydra_fodl0.evaluation.scores import (
    count_peaks,
    drop_small_peaks,
    match_peaks,
    mean,
    peak_lengths,
    score,
)
from study import ours
from study.peers import PEERS, fit_peer
from study.real import FULL
from study.records import BEST, OURS, Folders, Row, Scan, Tree
from study.trials.paper import fit_published

_USUAL_RELATIVE = 0.2
_USUAL_ABSOLUTE = {"csd": 0.1, "msmt": 0.1}  # where MRtrix stops tracking and drops lobes
_RELATIVE = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
_ABSOLUTE = (0.0, 0.1, 0.2, 0.3)


@dataclass(frozen=True)
class Voxelwise:
    """The scores of `pydra_fodl0.evaluation.scores`."""

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """A row for each group of voxels, and for a peer another at its best setting."""
        fits = {
            name: _fit(scan, method, scans.get("training"))
            for name, scan in scans.items()
            if name != "training"
        }
        yield from measure(next(iter(scans.values())), method, fits)


def _fit(scan: Scan, method: str, training: Scan | None) -> Tree:
    if method in PEERS:
        return fit_peer(scan, method)
    if method != OURS:
        return fit_published(scan, method, training)
    result = ours.fit(scan)
    maps = {"peaks": result.peaks, "cones": result.uncertainty, "sigma": result.sigma}
    return {name: values[scan.scored] for name, values in maps.items()}


def measure(scan: Scan, method: str, fits: Tree) -> Iterator[Row]:
    """Rows for {scan's name: fit}. A peer is cut at its usual threshold, and at its best."""
    settings = {method: fits}
    if method in PEERS:
        usual = _USUAL_RELATIVE, _USUAL_ABSOLUTE.get(method, 0.0)
        settings[method] = {name: _cut(fit, next(iter(fit)), *usual) for name, fit in fits.items()}
        if scan.truth is not None:
            settings[method + BEST] = {"scan": _best_cut(fits["scan"], scan.truth[scan.scored])}
    for name, cut in settings.items():
        rows = _against_full(cut) if FULL in cut else _against_truth(scan, cut["scan"])
        setting = next(iter(cut.values())).get("setting")
        yield from ({"method": name, "setting": setting, **row} for row in rows)


def _cut(variants: Tree, variant: str, relative: float, absolute: float) -> Tree:
    return {
        "peaks": drop_small_peaks(variants[variant], relative, absolute),
        "setting": f"{variant}, peaks over {relative:.0%} of the largest and {absolute:g}",
    }


def _best_cut(variants: Tree, truth: np.ndarray) -> Tree:
    """The highest success rate on the test voxels themselves; of equals, the most left empty."""
    true_counts = count_peaks(truth)

    def merit(fit: Tree) -> tuple[int, int]:
        right = count_peaks(fit["peaks"]) == true_counts
        scores = score(fit["peaks"][right], truth[right])  # no other voxel can succeed
        return round(np.nan_to_num(scores.success * scores.voxels)), scores.isotropic_voxels

    return max((_cut(variants, *s) for s in product(variants, _RELATIVE, _ABSOLUTE)), key=merit)


def _against_truth(scan: Scan, fit: Tree) -> Iterator[Row]:
    assert scan.truth is not None
    for name, group in scan.groups.items():
        chosen = {k: v[group[scan.scored]] for k, v in fit.items() if np.ndim(v)}
        peaks, truth = chosen["peaks"], scan.truth[group]
        row = {"group": name, "beta": fit.get("beta"), **_describe(chosen)}
        yield row | asdict(score(peaks, truth)) | _calibration(chosen, truth, scan.sigma)


def _calibration(fit: Tree, truth: np.ndarray, sigma: float | None) -> Row:
    """How true the cones and the noise level are, where the method gives them."""
    if "cones" not in fit:
        return {}
    angles, partners = match_peaks(fit["peaks"], truth)
    inside = angles <= np.take_along_axis(fit["cones"], partners, axis=1)
    return {
        "coverage": mean(100 * inside[partners >= 0]),
        "sigma_ratio": np.median(fit["sigma"]) / sigma if sigma else None,
    }


def _against_full(fits: Tree) -> Iterator[Row]:
    """The paper's measure on real data: the full scan's peaks stand for the truth."""
    for name, fit in fits.items():
        scores = {} if name == FULL else asdict(score(fit["peaks"], fits[FULL]["peaks"]))
        yield {"group": name, **_describe(fit), **scores}


def _describe(fit: Tree) -> Row:
    """The distribution of counts in percent, and the means of the published methods' maps."""
    counts = np.minimum(count_peaks(fit["peaks"]), 4)
    shares = {f"found_{count}": mean(100 * (counts == count)) for count in range(5)}
    if "total" not in fit:
        return shares
    means = {name: mean(fit[name]) for name in ("total", "nmse")}
    return shares | means | {"fibre_sum": mean(peak_lengths(fit["peaks"]).sum(axis=1))}
