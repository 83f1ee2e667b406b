"""The voxels that a calibration looks at."""

from weakref import WeakKeyDictionary

import numpy as np

from pydra_fodl0.model.compute.threads import map_blocks
from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.refined.fitter import Fitter, missing_of, relative_noise
from pydra_fodl0.model.refined.layout import Models, Objective, unfitted
from pydra_fodl0.model.signal.selection import interior, stable_order
from pydra_fodl0.model.signal.voxels import Voxels

_BLOCK = 256
_MOST = 6000
_DRAWN: WeakKeyDictionary[Voxels, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()


def sample_rows(voxels: Voxels, count: int = _MOST) -> np.ndarray:
    """Rising indices of about ``count`` voxels, which hardly change when the mask does.

    Dark voxels and the mask's two outer layers are left out: in a loose mask they are scalp.
    """
    if voxels not in _DRAWN:
        inner = interior(voxels, layers=2, keep=max(len(voxels) / 3, _MOST))
        inner &= voxels.s0 >= CONSTANTS.dark * np.median(voxels.s0[inner])
        _DRAWN[voxels] = stable_order(voxels, inner, _MOST)
    rows, keys = _DRAWN[voxels]
    return rows[keys <= np.sort(keys)[:count][-1]]


class Sample:
    """The `sample_rows` of a scan, and their signals."""

    def __init__(self, voxels: Voxels, count: int, threads: int) -> None:
        self.rows, self.threads = sample_rows(voxels, count), threads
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
