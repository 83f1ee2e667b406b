"""What an export is made from. All of it is in a finished fit's folder: none needs the scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pydra_fodl0.io.images import write_voxels
from pydra_fodl0.io.store.formats import Reconstruction
from pydra_fodl0.model.peaks import Peaks, extract_peaks
from pydra_fodl0.model.segmentation import TissueSignals
from pydra_fodl0.model.signal.response import Response


@dataclass(frozen=True, eq=False)
class Source:
    """A fit, and what MRtrix's responses need to know of its scan."""

    saved: Reconstruction
    response: Response
    shells: np.ndarray
    """The b-values of the fitted shells."""
    unweighted_bvals: Sequence[float] = (0,)
    tissues: TissueSignals | None = None
    threads: int = 1
    fod: np.ndarray | None = None
    """(n, c) harmonics in MRtrix's basis, if an export needs them."""

    @property
    def is_refined(self) -> bool:
        return self.saved.method == "refined"

    @cached_property
    def peaks(self) -> Peaks:
        return extract_peaks(self.saved.coefficients, self.saved.method, k=self.saved.k)

    def write(self, path: Path, rows: np.ndarray) -> None:
        """Write (n,) or (n, volumes) values of the fitted voxels as an image."""
        saved = self.saved
        write_voxels(path, rows, saved.mask, saved.affine, space=saved.space, threads=self.threads)
