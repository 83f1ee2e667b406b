"""How much of a voxel's error its neighbours share.

Interpolation, denoising and artefacts that span many voxels all leave errors that averaging does
not remove. Taking them for independent noise would turn them into fibres.
"""

import numpy as np

from pydra_fodl0.model.refined.fitter import Fitter, relative_noise
from pydra_fodl0.model.refined.neighbours import SIDES, make_grid
from pydra_fodl0.model.refined.rules import Coherence, Rules
from pydra_fodl0.model.selection import spread_sample
from pydra_fodl0.model.threads import map_blocks
from pydra_fodl0.model.voxels import Voxels

_SAMPLE = 1000
# A fibre left out of a fit would pass for shared error, so any fibre that helps is let in.
_EAGER = Rules(
    first_penalty=1.0,
    later_penalty=(1.0, 1.0),
    fanning=(0.0, 0.0),
    occam=0.0,
    margin=0.0,
    least_fraction=0.0,
    least_share=0.0,
    largest_cosine=1.0,
)


def shared_error(voxels: Voxels, sigma: np.ndarray, fitter: Fitter, threads: int) -> float:
    """The mean correlation, from 0 to 1, between a voxel's residual and its neighbours'."""
    grid = make_grid(voxels.positions, voxels.affine, Coherence().reach)
    sample = spread_sample(voxels, _SAMPLE)
    around = grid.voxels[grid.cells[sample, None] + grid.strides]
    weights = grid.nearness * (around >= 0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-6)
    rows = voxels.signal[np.maximum(around, 0).ravel()].reshape(len(sample), SIDES, -1)
    mean = np.einsum("vs,vsm->vm", weights, rows)
    own, floor = voxels.signal[sample], relative_noise(sigma[sample], voxels.s0[sample])
    eager = fitter.with_rules(_EAGER)

    def products(start: int, stop: int) -> np.ndarray:
        block = slice(start, stop)
        mine, theirs = (eager.fit(y[block], floor[block]).residual for y in (own, mean))
        return np.sum([mine * mine, mine * theirs], axis=2) / floor[block] ** 2

    squares, shared = np.hstack(map_blocks(products, len(sample), 125, threads))
    ordinary = (squares <= np.quantile(squares, 0.9)) & weights.any(axis=1)
    return float(np.clip(shared[ordinary].sum() / max(squares[ordinary].sum(), 1e-12), 0, 1))
