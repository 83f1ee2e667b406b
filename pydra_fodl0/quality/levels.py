"""Volumes that are darker or brighter than the others predict, and changes of gain.

A mean over many voxels has almost no noise, and varies smoothly with b and direction. What is
left of its logarithm is explained by as few causes as will do: one odd volume, a step, a drift.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pydra_fodl0.quality.sample import Design, Sample, Series

_LEAST_VOLUME_CHANGE = 0.08
_LEAST_GAIN_CHANGE = 0.07
_UNSEEN_GAIN = 1.7  # times that, for a change that the unweighted volumes do not show
_LEAST_Z = 6.0
_LEAST_STEP_Z = 5.0
_VOLUME_SCATTER = 0.005  # of log levels: the least that is assumed
_LEAST_RISE = 1.08  # of a shell's level over a lower shell's
_SHELL_TRUST = 0.85  # of a shell's own scatter, which rests on few volumes
_ANISOTROPY_ERROR = 0.45  # of the level's spread over a shell
_PARALLEL_ERROR = 1.3  # times that, in a scan of a few straight bundles
STIFFNESS = 0.3
LEAST_VOXELS = 20  # of the sample, in an area that is judged
_LEAST_RUN = 3  # volumes on each side of a step
_HIDDEN = 0.01  # a cause with a smaller squared norm cannot be told from the design
_DARKEST = 0.02  # of the median level: keeps the logarithm finite


@dataclass(frozen=True, eq=False)
class Levels:
    """What explains the brightness of whole volumes."""

    changes: np.ndarray
    """(N,) log of the level over its prediction, once the gain is allowed for."""
    odd: np.ndarray
    """(N,) bool: too dark or too bright."""
    gains: np.ndarray
    """(N,) over that of the first volume. All one, unless they differ enough to matter."""
    steps: list[int]
    """The volumes at which the gain jumps."""
    drifts: bool
    gain_change: float
    """The highest gain over the lowest, less one, even if it does not matter."""
    gain_limit: float
    """The largest such change that is let pass."""


def judge_levels(
    means: np.ndarray, design: Design, judged: np.ndarray, error: float, *, is_varied: bool
) -> Levels:
    """Explain the (N,) `means` of the (N,) bool `judged` volumes, given their standard `error`."""
    rest = np.flatnonzero(judged)
    found = _explain(means[rest], design[rest], error, is_varied=is_varied)
    changes, odd = np.zeros(len(means)), np.zeros_like(judged)
    changes[rest], odd[rest] = found.changes, found.odd
    gains, steps = np.interp(np.arange(len(means)), rest, found.gains), rest[found.steps].tolist()
    return replace(found, changes=changes, odd=odd, gains=gains, steps=steps)


def _explain(levels: np.ndarray, design: Design, error: float, *, is_varied: bool) -> Levels:
    count, logs, weighted = len(levels), logarithm(levels), design.shell_of >= 0
    starts = np.arange(_LEAST_RUN, count - _LEAST_RUN + 1)
    time = np.linspace(0, 1, count)
    shapes = np.column_stack([np.eye(count), np.arange(count)[:, None] >= starts, time, time**2])
    maker = design.residual_maker(STIFFNESS)
    freedom = count - np.sum(design.degrees == 0)
    causes = Causes(shapes.T @ maker @ shapes, logs @ maker @ shapes, logs @ maker @ logs, freedom)
    # When each run has a shell of its own, a step and an odd b=0 volume explain the same. A run
    # is likeliest to begin with an unweighted volume, and next to follow one.
    favour = np.where(~weighted[starts], 1.1, np.where(~weighted[starts - 1], 1.05, 0.9))
    favour = np.concatenate([causes.darker_first[:count], favour, [1.05, 1.0]])
    if not is_varied:  # then only the unweighted volumes can vouch for a change of gain
        favour[count:] *= _span(shapes[~weighted, count:]) > 0.3
    chosen = causes.choose(_LEAST_STEP_Z, _VOLUME_SCATTER, favour)
    sizes, scatter = causes.sizes(chosen, _VOLUME_SCATTER)

    slow = [cause for cause in sorted(chosen) if cause >= count]
    changes, gains = sizes[:count], np.exp(shapes[:, slow] @ sizes[slow])
    chance = np.maximum(scatter[:count], error / np.exp(logs - changes))
    chance = np.maximum(
        chance, shell_scatter(logs - np.log(gains), changes, chosen, design, is_varied=is_varied)
    )
    odd = np.isin(np.arange(count), chosen) & (np.abs(changes) > _LEAST_Z * chance)
    odd &= np.abs(np.expm1(changes)) > _LEAST_VOLUME_CHANGE
    change = float(gains.max() / gains.min() - 1)
    limit = max(_LEAST_GAIN_CHANGE, _LEAST_Z * float(np.median(chance)) / 2)
    if slow and _span(gains[~weighted]) < np.ptp(gains) / 3:
        limit *= _UNSEEN_GAIN
        if not _beats_anisotropy(logs, design, shapes[:, chosen], np.isin(chosen, slow)):
            change = 0.0
    if change <= limit:
        return Levels(changes, odd, np.ones(count), [], False, change, limit)
    steps = [int(starts[cause - count]) for cause in slow if cause - count < len(starts)]
    return Levels(changes, odd, gains, steps, len(steps) < len(slow), change, limit)


def _beats_anisotropy(
    logs: np.ndarray, design: Design, shapes: np.ndarray, slow: np.ndarray
) -> bool:
    """Whether the `slow` causes among (N, k) `shapes` are needed, however anisotropic the tissue.

    A table may spiral from pole to equator, so that fibres along that axis look like a drift.
    """
    fixed = np.hstack([design.up_to(2), shapes[:, ~slow]])
    fits = []
    for columns in (fixed, np.hstack([fixed, shapes[:, slow]])):
        solution, _, rank, _ = np.linalg.lstsq(columns, logs, rcond=1e-6)
        fits.append((np.sum((logs - columns @ solution) ** 2), len(logs) - rank))
    (without, _), (left, freedom) = fits
    return freedom > 2 and without - left > _LEAST_STEP_Z**2 * max(
        left / freedom, _VOLUME_SCATTER**2
    )


def typical_volumes(levels: np.ndarray, weighted: np.ndarray, shell_of: np.ndarray) -> np.ndarray:
    """(2, N) bool: the unweighted and the weighted volumes, less any that are grossly wrong.

    It needs only the (N,) means of whole images, and so can come before the mask.
    """
    medians = np.array([np.median(levels[weighted][shell_of == shell]) for shell in shell_of])
    gross = np.zeros_like(weighted)
    gross[weighted] = (levels[weighted] < 0.6 * medians) | (levels[weighted] > 1.5 * medians)
    gross &= 5 * gross.sum() <= len(shell_of)
    lit = levels > 1.1 * medians.max()
    choices = (~weighted & lit, gross & lit, ~weighted & (levels > 0), ~weighted)
    return np.stack([next(choice for choice in choices if choice.any()), weighted & ~gross])


def find_rise(
    levels: np.ndarray, bvals: np.ndarray, shell_of: np.ndarray
) -> tuple[float, float] | None:
    """The b-values of a shell and of a higher one that is clearly brighter, by (m,) levels."""
    shells = [shell_of == shell for shell in np.unique(shell_of)]
    for low, high in itertools.combinations((one for one in shells if one.sum() >= 3), 2):
        spread = np.hypot(*(levels[one].std() / np.sqrt(one.sum()) for one in (low, high)))
        if levels[high].mean() > _LEAST_RISE * levels[low].mean() + 3 * spread:
            return float(bvals[low].mean()), float(bvals[high].mean())
    return None


def find_dark_s0(series: Series, sample: Sample, axis: int) -> list[int]:
    """The slices in which S0 is far darker than on both sides, though the weighted signal is not.

    This is all that shows a dropped slice of the only unweighted volume.
    """
    count, dips = series.anatomy.shape[axis], []
    for step in (1, -1):  # from each side, since the mask may have lost the dark slice itself
        targets = sample.positions[:, axis] + step
        places = sample.positions[(targets >= 0) & (targets < count)]
        beside = places + step * np.eye(3, dtype=int)[axis]
        s0, weighted = (
            [
                np.bincount(
                    beside[:, axis], np.nan_to_num(image[tuple(p.T)], posinf=0, neginf=0), count
                )
                for p in (beside, places)
            ]
            for image in (series.anatomy, series.mean_weighted)
        )
        enough = np.bincount(beside[:, axis], minlength=count) >= LEAST_VOXELS
        steady = np.abs(weighted[0] - weighted[1]) < 0.15 * weighted[1]
        dips.append(enough & steady & (s0[0] < 0.7 * s0[1]))
    return np.flatnonzero(dips[0] & dips[1]).tolist()


def shell_scatter(
    logs: np.ndarray, changes: np.ndarray, chosen: list[int], design: Design, *, is_varied: bool
) -> np.ndarray:
    """(N,) how far a sound volume may stray, going by the sound volumes of its own shell.

    Where parallel fibres make the level itself vary with direction, it is also predicted worse.
    In a few straight bundles, all the volumes along them are dark, so odd volumes count too.
    """
    sound, shells = np.ones(len(changes)), design.shell_of + 1
    sound[[cause for cause in chosen if cause < len(changes)]] = 0

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.bincount(shells, sound * values) / np.bincount(shells, sound).clip(1))[shells]

    anisotropy = np.sqrt(mean((logs - mean(logs)) ** 2))
    if not is_varied:
        sizes = np.bincount(shells)[shells]
        squares = (logs - np.bincount(shells, logs)[shells] / sizes) ** 2
        others = np.bincount(shells, squares)[shells] - squares * sizes / (sizes - 1).clip(1)
        anisotropy = _PARALLEL_ERROR * np.sqrt(others.clip(0) / (sizes - 1).clip(1))
    return np.maximum(_SHELL_TRUST * np.sqrt(mean(changes**2)), _ANISOTROPY_ERROR * anisotropy)


def _span(values: np.ndarray) -> np.ndarray:
    """The range of each column, or zero if there is no row."""
    return np.ptp(values, axis=0) if len(values) else np.zeros(values.shape[1:])


def logarithm(levels: np.ndarray) -> np.ndarray:
    """Finite, even for a level of zero."""
    return np.log(np.maximum(levels, max(_DARKEST * float(np.median(levels)), 1e-6)))


@dataclass(frozen=True, eq=False)
class Causes:
    """A least-squares problem in K possible causes, of which few are real."""

    gram: np.ndarray
    """(K, K) their inner products, with the smooth design projected out."""
    overlaps: np.ndarray
    """(K,) with the data."""
    energy: float
    """The data's own."""
    freedom: int

    @property
    def darker_first(self) -> np.ndarray:
        """(K,) a favour: of two volumes that only disagree with each other, blame the darker."""
        return np.where(self.overlaps < 0, 1.01, 1.0)

    def choose(
        self, least_z: float, least_scatter: float, favour: np.ndarray, suspects: Iterable[int] = ()
    ) -> list[int]:
        """Add causes greedily, up to the last that stands out from what it leaves.

        Looking past those that do not stand out keeps several faults from hiding one another.
        So does starting from `suspects`, which is tried too, and wins if it leaves far less.
        """
        path: list[int] = []
        count = 0
        while len(path) < min(self.freedom // 3, count + 6 + self.freedom // 10):
            sizes, norms, energy = self._beside(path)
            gains = sizes**2 * norms
            best = int(np.argmax(gains * favour))
            if gains[best] <= (least_z * least_scatter) ** 2:
                break
            path.append(best)
            if gains[best] > least_z**2 * (energy - gains[best]) / (self.freedom - len(path)):
                count = len(path)
        options = [path[:count]]
        start = [int(cause) for cause in suspects]
        if (
            1 < len(start) <= self.freedom // 3 + 1
            and np.linalg.cond(self.gram[start][:, start]) < 100
        ):
            options.append(start)
        return min(
            (self._revised(chosen, least_z, least_scatter, favour) for chosen in options),
            key=lambda chosen: (
                max(self._beside(chosen)[2], 1e-12)
                * (1 + least_z**2 / max(self.freedom, 1)) ** len(chosen)
            ),
        )

    def _revised(
        self, chosen: list[int], least_z: float, least_scatter: float, favour: np.ndarray
    ) -> list[int]:
        """Make each choice again beside the others, and drop it if it no longer stands out."""
        for _ in range(len(chosen)):
            sizes, norms, energy = self._beside(chosen := chosen[1:])
            gains = sizes**2 * norms
            best = int(np.argmax(gains * favour))
            variance = (energy - gains[best]) / max(self.freedom - len(chosen) - 1, 1)
            if gains[best] > least_z**2 * max(variance, least_scatter**2):
                chosen.append(best)
        return chosen

    def sizes(self, chosen: list[int], least_scatter: float) -> tuple[np.ndarray, np.ndarray]:
        """(K,) the size of each cause beside the chosen ones, and its standard deviation."""
        sizes, norms, energy = self._beside(chosen)
        if chosen:
            inverse = np.linalg.inv(self.gram[np.ix_(chosen, chosen)])
            sizes[chosen], norms[chosen] = inverse @ self.overlaps[chosen], 1 / np.diag(inverse)
        variance = max(energy / max(self.freedom - len(chosen), 1), least_scatter**2)
        return sizes, np.sqrt(variance / np.maximum(norms, 1e-3))

    def _beside(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
        """Each cause's size and squared norm, and the energy left, once `chosen` are fitted."""
        overlaps, norms, energy = self.overlaps, self.gram.diagonal().copy(), self.energy
        if chosen:
            rows = self.gram[chosen]
            mixes = np.linalg.solve(rows[:, chosen], rows)
            explained = overlaps[chosen] @ mixes
            energy -= explained[chosen] @ np.linalg.solve(rows[:, chosen], overlaps[chosen])
            overlaps, norms = overlaps - explained, norms - np.sum(rows * mixes, axis=0)
        return np.where(norms > _HIDDEN, overlaps / np.maximum(norms, _HIDDEN), 0), norms, energy
