"""The scans of the trials on tractograms and densities."""

from dataclasses import dataclass

import numpy as np

from study import real
from study.records import Folders, Scan
from study.subsets import sample as sample
from study.tracking.brains import read_brain, read_crop
from study.tracking.bundles import Bundles, build_bundles, scan_bundles

_LEAST_SHELL = 8  # volumes: MRtrix refuses half of a scan that has many smaller shells


@dataclass(frozen=True)
class Geometry:
    """The bundle phantom of a geometry file, turned by `seed`."""

    name: str
    seed: int
    shells: tuple[tuple[int, int], ...]

    def bundles(self, folders: Folders) -> Bundles:
        """The truth."""
        return build_bundles(folders.data / "geometries" / f"{self.name}.json", self.seed)

    def build(self, folders: Folders) -> dict[str, Scan]:
        """The condition's scans by name."""
        return {"scan": scan_bundles(self.bundles(folders), dict(self.shells))}


@dataclass(frozen=True)
class Stored:
    """A real scan with its white matter. The folders ``brain_*`` hold whole heads."""

    stem: str

    def build(self, folders: Folders) -> dict[str, Scan]:
        """The condition's scans by name."""
        read = read_brain if self.stem.startswith("brain_") else read_crop
        scan = read(folders.data / self.stem)
        unweighted, *shells = real.shell_volumes(scan)
        kept = [unweighted, *(shell for shell in shells if len(shell) >= _LEAST_SHELL)]
        return {"scan": real.take_volumes(scan, [np.sort(np.concatenate(kept))])}
