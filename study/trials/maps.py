"""Maps that only the default method gives: the tissues for ACT, and dispersion."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from study import ours
from study.mrtrix import scratch
from study.records import Folders, Row, Scan
from study.tracking import brains, streamlines
from study.tracking.bundles import Bundles
from study.trials.sources import Geometry

LIMITS = "a brain mask", "our tissues", "our tissues and `-cutoff 0.1`"
"""What keeps the streamlines in."""

_TIGHT = 100.0  # a Watson concentration: a spread of 6 degrees
_LOOSE = (40.0, 20.0, 12.0, 8.0, 6.0)  # 9 to 27 degrees


@dataclass(frozen=True)
class BrainTissues:
    """The exported tissue image of a real brain."""

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """One row of `score_tissues`."""
        yield score_tissues(ours.fod_and_tissues(scans["scan"])[1], scans["scan"])


def score_tissues(image: np.ndarray, scan: Scan) -> Row:
    """In percent. ``grey``: its share of grey and white matter together. ``holes``: of the white
    matter that is a voxel deep by the tensors, that of which the image calls under half white."""
    grey, white = image[..., :2].sum(), image[..., 2]
    deep = ndimage.binary_erosion(scan.groups[brains.WHITE])
    return {"grey": 100 * grey / (grey + white.sum()), "holes": 100 * np.mean(white[deep] < 0.5)}


@dataclass(frozen=True)
class Act:
    """What iFOD2 gains from the exported tissue image, on a bundle phantom."""

    geometry: Geometry
    seeds: int = 4000

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """A row for each of `LIMITS`."""
        bundles, scan = self.geometry.bundles(folders), scans["scan"]
        fod, tissues = ours.fod_and_tissues(scan)
        with scratch(scan.affine) as mrtrix:
            act = "-act", mrtrix.write("5tt.nii", tissues)
            limits = ("-mask", mrtrix.write("head.nii", bundles.head)), act, (*act, "-cutoff", 0.1)
            for name, limit in zip(LIMITS, limits, strict=True):
                seeded = bundles.white > 0.5
                tracks = streamlines.run_tckgen(mrtrix, fod, seeded, self.seeds, *limit)
                yield {"group": name} | streamlines.score_bundles(tracks, bundles, self.seeds)


class Fanned(Geometry):
    """Every other bundle is tight, for the response to come from. The rest spread ever more."""

    def bundles(self, folders: Folders) -> Bundles:
        """The truth."""
        bundles = super().bundles(folders)
        tissues = [
            replace(tissue, concentration=_LOOSE[index // 2 % len(_LOOSE)] if index % 2 else _TIGHT)
            for index, tissue in enumerate(bundles.microstructures)
        ]
        return replace(bundles, microstructures=tissues)


@dataclass(frozen=True)
class Spread:
    """Dispersion against a bundle's spread beyond the tight ones', in voxels that it fills."""

    geometry: Fanned

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """One row: the mean error in degrees, its size, and the correlation over voxels."""
        bundles = self.geometry.bundles(folders)
        spreads = np.array([tissue.spread for tissue in bundles.microstructures])
        filled = bundles.shares.max(axis=0) > 0.9
        true = np.sqrt(spreads**2 - spreads.min() ** 2)[bundles.shares.argmax(axis=0)[filled]]
        found = ours.fit(scans["scan"]).dispersion[filled, 0]
        yield {
            "bias": np.mean(found - true),
            "error": np.mean(np.abs(found - true)),
            "correlation": np.corrcoef(found, true)[0, 1] if np.ptp(found) else 0.0,
        }
