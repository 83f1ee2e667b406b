"""Fibre density in simulated subjects who differ in gain and bias field."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from pydra_fodl0.evaluation.scores import peak_lengths
from study import ours
from study.records import OURS, Folders, Row, Scan
from study.subsets import sample
from study.tracking.bundles import Bundles, mean_directions, scan_bundles
from study.tracking.fods import peer_densities
from study.trials.sources import Geometry

LOSS = 0.3
DAMAGED = (0, 7, 14, 20, 25)  # of ISBI 2013's bundles: lu_1, cc_3, cc_8, rcst_1 and lcst_1

_SAME_FIXEL = np.cos(np.radians(45))  # as in fixelcorrespondence
_LEAST_SHARE = 0.3  # of a voxel, for a bundle to have a fixel in it
_PEER_VOXELS = 3000
_POWER = norm.ppf(1 - 0.001 / 2) + norm.ppf(0.8)  # 80% at a two-sided p of 0.001


class Subjects(Geometry):
    """Two healthy subjects and a patient, alike in anatomy but not in gain, bias field or noise."""

    def build(self, folders: Folders) -> dict[str, Scan]:
        """The condition's scans by name."""
        bundles, shells = self.bundles(folders), dict(self.shells)
        losses = dict.fromkeys(DAMAGED, LOSS)
        return {
            "first": scan_bundles(bundles, shells),
            "control": scan_bundles(bundles, shells, noise=1, gain=0.5, bias=1 / 1.5),
            "patient": scan_bundles(bundles, shells, noise=2, gain=3, bias=2, losses=losses),
        }


@dataclass(frozen=True)
class PlantedLoss:
    """The patient's densities over the first subject's, with the first one's response for all."""

    subjects: Subjects

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """Rows for the damaged bundles, the intact ones, and those where they cross damage.

        ``subjects`` is how many each group needs for a t-test to find the loss in one fixel,
        if subjects differ only as these do.
        """
        bundles = self.subjects.bundles(folders)
        voxels, owners, axes = _lone_fixels(bundles)
        within = np.zeros(bundles.white.shape, bool)
        within.flat[voxels] = True
        within = within if method == OURS else sample(within, _PEER_VOXELS)
        voxels, owners, axes = (array[within.flat[voxels]] for array in (voxels, owners, axes))
        first, control, patient = (
            density_along(fixels.reshape(-1, *fixels.shape[3:])[voxels], axes)
            for fixels, _ in densities(list(scans.values()), method, within)
        )
        damaged = np.isin(owners, DAMAGED)
        crossing = ~damaged & (bundles.shares[list(DAMAGED)].sum(axis=0).flat[voxels] >= 0.25)
        groups = {"damaged": damaged, "intact": ~damaged, "crossing": crossing}
        for name, group in groups.items():
            row = {"group": name, "voxels": group.sum()}
            row["ratio"] = patient[group].sum() / first[group].sum()
            if name == "damaged":
                variance = np.mean((first - control)[group] ** 2) / 2
                effect = np.mean(((first + control) / 2 - patient)[group])
                row["subjects"] = 2 * variance * (_POWER / effect) ** 2 + norm.ppf(0.0005) ** 2 / 4
            yield row


def _lone_fixels(bundles: Bundles) -> tuple[np.ndarray, ...]:
    """The flat voxel, bundle and unit axis of each fixel that no other bundle runs along."""
    found = [mean_directions(filling) for filling in bundles.fillings]
    voxels, vectors = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
    owners = np.repeat(np.arange(len(found)), [len(places) for places, _ in found])
    axes = vectors / peak_lengths(vectors)[:, None]
    alongside = np.zeros(len(voxels), int)
    for bundle in range(len(found)):
        field = np.zeros((bundles.white.size, 3))
        field[voxels[owners == bundle]] = axes[owners == bundle]
        alongside += np.abs(np.sum(field[voxels] * axes, axis=1)) > _SAME_FIXEL
    kept = (alongside == 1) & (peak_lengths(vectors) >= _LEAST_SHARE) & bundles.head.flat[voxels]
    return voxels[kept], owners[kept], axes[kept]


def density_along(fixels: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The length of the nearest of (n, p, 3) fixels to each of (n, 3) axes; 0 beyond 45 degrees."""
    lengths = peak_lengths(fixels)
    cosines = np.abs(np.einsum("npi,ni->np", fixels, axes)) / np.maximum(lengths, 1e-12)
    nearest = np.arange(len(axes)), cosines.argmax(axis=1)
    return lengths[nearest] * (cosines[nearest] > _SAME_FIXEL)


def densities(
    scans: Sequence[Scan], method: str, within: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each scan's fixels and the integral of its FOD. A peer fits only the voxels `within`."""
    return ours.densities(scans) if method == OURS else peer_densities(scans, within)
