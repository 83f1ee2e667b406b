"""Whole volumes that are bad, each of one kind, and the gain of the others."""

from dataclasses import dataclass

import numpy as np

from pydra_fodl0.quality.levels import Levels, judge_levels
from pydra_fodl0.quality.sample import Design, Series
from pydra_fodl0.quality.table import order
from pydra_fodl0.quality.table.runs import TurnedRun, find_copies, find_turned_run

_MOST_MISFITS = 0.3  # of the volumes
_LEAST_LEFT = 8  # weighted volumes
_SAME_LEVEL = 0.75  # of the brightest unweighted volume: a volume above it may be one too


@dataclass(frozen=True, eq=False)
class Sorted:
    """The N volumes of a series, as (N,) bool for each kind of fault."""

    odd: np.ndarray
    """Too dark or too bright, as a whole or in many parts."""
    corrupt: np.ndarray
    """Of the right level, but not the image that its row of the table implies."""
    copies: np.ndarray
    levels: Levels
    turned: TurnedRun | None


def sort_volumes(
    series: Series,
    values: np.ndarray,
    means: np.ndarray,
    lit: np.ndarray,
    spoilt: np.ndarray,
    noise: tuple[float, float],
    *,
    is_varied: bool,
) -> Sorted:
    """Judge the `lit` volumes by some voxels' (n, N) `values`, and by their (N,) `means`.

    Those that are `spoilt` are known to be odd. `noise` is that of a value, and of a mean.
    """
    design, corrupt = series.design, np.zeros_like(lit)
    for _ in range(2):  # again, if corrupt volumes may have passed for a change of gain
        levels = judge_levels(means, design, lit & ~corrupt, noise[1], is_varied=is_varied)
        odd, copies = (levels.odd | spoilt) & lit & ~corrupt, np.zeros_like(lit)
        good, evened = series.weighted & lit & ~odd, values / levels.gains.astype(np.float32)
        if is_varied or noise[0] > order.LEAST_NOISE:
            copies[good] = find_copies(evened[:, good], design[good], noise[0])
        good &= ~copies
        if not (turned := find_turned_run(evened, series, good) if is_varied else None):
            corrupt = _find_corrupt(evened, design, good, is_varied=is_varied)
        if not (corrupt.any() and np.any(levels.gains != 1)):
            break
    return Sorted(odd, corrupt, copies, levels, turned)


def find_mislabelled(
    values: np.ndarray, levels: np.ndarray, shell_of: np.ndarray
) -> tuple[int, np.ndarray]:
    """A volume that is truly unweighted, and the (N,) bool that belie their label.

    Only contrast tells a weighted volume from an unweighted one of another gain.
    """
    weighted = shell_of >= 0
    reference = int(np.argmax(np.where(weighted, -np.inf, levels)))
    lowest_shell = np.median(levels[shell_of == 0])
    outshine = weighted & (levels > 1.3 * max(levels[reference], lowest_shell))
    if 0.05 * lowest_shell < levels[reference] < 1.15 * lowest_shell and outshine.any():
        return int(np.argmax(levels)), outshine | ~weighted
    images = values / np.maximum(np.linalg.norm(values, axis=0), 1e-30)
    unlike = np.sum((images - images[:, [reference]]) ** 2, axis=0)
    mislabelled = np.zeros_like(weighted)
    for volume, level in enumerate(levels):
        if weighted[volume] and level > _SAME_LEVEL * levels[reference]:
            peers = shell_of == shell_of[volume]
            low, middle, high = np.quantile(levels[peers], [0.25, 0.5, 0.75])
            stands_out = peers.sum() >= 5 and level > max(1.2 * middle, high + 2 * (high - low))
            mislabelled[volume] = stands_out and unlike[volume] < 0.4 * np.median(unlike[peers])
        elif (
            not weighted[volume]
            and 0.5 * levels[weighted].min() < level < _SAME_LEVEL * levels[reference]
        ):
            peers = np.argsort(np.where(weighted, np.abs(levels - level), np.inf))[:5]
            mislabelled[volume] = unlike[volume] > 0.55 * np.median(unlike[peers])
    return reference, mislabelled


def _find_corrupt(
    values: np.ndarray, design: Design, good: np.ndarray, *, is_varied: bool
) -> np.ndarray:
    """(N,) bool. One at a time, because a corrupt volume spoils the prediction of the others."""
    left = good.copy()
    while left.sum() > max((1 - _MOST_MISFITS) * good.sum(), _LEAST_LEFT):
        worst = order.find_misfit(values[:, left], design[left], is_varied=is_varied)
        if worst is None:
            break
        left[np.flatnonzero(left)[worst]] = False
    return good & ~left
