"""The voxels that a calibration looks at, with their neighbours."""

import numpy as np

from pydra_fodl0.model.compute.threads import map_blocks
from pydra_fodl0.model.refined.fitter import Fitter, missing_of, relative_noise
from pydra_fodl0.model.refined.layout import Models, Objective, unfitted
from pydra_fodl0.model.signal.selection import stable_sample
from pydra_fodl0.model.signal.voxels import Voxels

_BLOCK = 256


class Sample:
    """At most ``count`` voxels, which hardly change when the mask does."""

    def __init__(self, voxels: Voxels, count: int, threads: int) -> None:
        self.rows, self.threads = stable_sample(voxels, count), threads
        self.signal, self.s0 = voxels.signal[self.rows], voxels.s0[self.rows]
        self.missing = missing_of(voxels, self.rows)

    def noise(self, sigma: np.ndarray) -> np.ndarray:
        """Their `relative_noise`, from the (n,) noise level of the scan."""
        return relative_noise(sigma[self.rows], self.s0)

    def fit(
        self,
        fitter: Fitter,
        objective: Objective,
        noise: np.ndarray,
        pooled: tuple[np.ndarray, np.ndarray] | None = None,
        models: Models | None = None,
    ) -> Models:
        """`Fitter.fit`, shared among the threads."""
        whole = unfitted(len(self.rows)) if models is None else models

        def fit_block(first: int, last: int) -> None:
            rows = slice(first, last)
            fitter.fit(
                objective,
                self.signal[rows],
                noise[rows],
                missing=None if self.missing is None else self.missing[rows],
                pooled=None if pooled is None else (pooled[0][rows], pooled[1][rows]),
                models=whole.rows(rows),
            )

        map_blocks(fit_block, len(self.rows), _BLOCK, self.threads)
        return whole
