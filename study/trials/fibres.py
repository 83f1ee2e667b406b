"""Thin fibres in the bundle phantom, and whether the halves of a real scan agree."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from study import ours
from study.real import halves
from study.records import OURS, Folders, Row, Scan
from study.subsets import sample
from study.tracking import brains
from study.tracking.bundles import score_voxels
from study.tracking.fods import fod_peaks, peer_fod
from study.trials.sources import Geometry

BLUNT_CSD = "csd-lmax4"  # on a noisy scan, it repeats far better than the default degree


@dataclass(frozen=True)
class Thin:
    """Fibres that fill 0.2 to 0.3 of a voxel, and a sample of pure grey matter."""

    geometry: Geometry
    voxels: int = 5000

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """One row."""
        bundles = self.geometry.bundles(folders)
        grey = sample(bundles.grey == 1, self.voxels)
        peaks = _peaks(scans["scan"], method, grey | (bundles.white >= 0.2) & (bundles.white < 0.3))
        yield score_voxels(peaks, replace(bundles, grey=np.where(grey, 1, bundles.grey % 1)))


@dataclass(frozen=True)
class SameFibres:
    """Whether two halves of every shell give the same fibres, in a sample of white matter."""

    voxels: int = 5000

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """One row."""
        white = sample(scans["scan"].groups[brains.WHITE], self.voxels)
        peaks = (_peaks(half, method, white)[white] for half in halves(scans["scan"]))
        yield brains.agreement(*peaks)


def _peaks(scan: Scan, method: str, within: np.ndarray) -> np.ndarray:
    if method == OURS:
        return ours.fit(scan).peaks
    peer, lmax = ("csd", 4) if method == BLUNT_CSD else (method, 8)
    return fod_peaks(peer_fod(scan, peer, within, lmax), scan.affine, within)
