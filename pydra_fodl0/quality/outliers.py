"""Parts of a slice that are far darker or brighter in one volume than the others predict.

Whole slices and smaller windows in them are judged alike, by the sample's mean signal. Where one
stands out, every voxel of its slice is read to see how far the fault extends.
"""

from dataclasses import dataclass, replace

import numpy as np

from pydra_fodl0.quality.filters import large_parts, median, mix
from pydra_fodl0.quality.levels import LEAST_VOXELS, STIFFNESS, Causes, logarithm, shell_scatter
from pydra_fodl0.quality.missing import Missing, predict
from pydra_fodl0.quality.sample import Design, Sample, Series, finite

_AREAS, _LEAST_LOSSES = (60, 200, 700), (0.53, 0.35, 0.2)  # voxels: a small area varies more
_LEAST_END_LOSS = 0.35  # in the grid's first and last slice, which motion correction pads
_OTHER_AXIS = 1.5  # times the evidence, along an axis that the slices are not likely to follow
_OTHER_AXIS_SCATTER = 0.06  # the most at which a slice along such an axis is judged
_LEAST_Z, _WINDOW_Z = 6.0, 8.0
_SCATTER = 0.015  # of log levels: the least that is assumed
_ERROR = 0.005  # of S0: the least error of a predicted level
# Windows: their side, as a share of the sample's extent, and their least loss. In most scans the
# pulse takes nearly half the signal of the brain stem now and then, and that is let pass.
_WINDOW_LOSSES = {1 / 3: 0.38, 1 / 6: 0.53}
_LEAST_WINDOW = 8  # voxels
_WINDOWS = 2  # the most that are looked into in a slice
_BLUR = 1.5  # voxels
_MOST_OF_SLICE = 0.8  # a fault that covers this much of a slice has spoilt it all


@dataclass(frozen=True, eq=False)
class Areas:
    """The mean signal of k areas in each of N volumes, against its prediction."""

    axis: int
    slices: np.ndarray
    """(k,) the slice along `axis` that holds each."""
    changes: np.ndarray
    """(N, k) log of the level over its prediction. NaN where it was not judged."""
    scatter: np.ndarray
    """(N, k) the standard deviation of a sound area's change."""
    odd: np.ndarray
    """(N, k) bool."""


@dataclass(frozen=True, eq=False)
class Outlier:
    """The bad part of one slice of one volume."""

    volume: int
    slice: int
    change: float
    """Log of its level over the prediction. Minus infinity if it has no measurements."""
    size: int
    """In voxels."""
    share: float
    """Of the slice's voxels."""

    @property
    def is_dropped(self) -> bool:
        """Whether the whole slice has lost signal."""
        return self.change < 0 and self.share > _MOST_OF_SLICE


def find_outliers(
    series: Series,
    sample: Sample,
    missing: Missing,
    lit: np.ndarray,
    noise: float,
    *,
    is_varied: bool,
) -> tuple[Areas, list[Outlier]]:
    """The slices of all N volumes, and the outliers in the (N,) bool `lit` ones.

    The outliers begin with what is `missing`, and the rest are added to it.
    """
    if not lit.all():
        sample = replace(sample, values=sample.values[:, lit])
    judge = _Judge(sample, series.design[lit], noise, is_varied)
    slices = judge.slices(series.usable.shape, series.spacing)
    changes, scatter = np.full((2, len(lit), len(slices.slices)), np.nan)
    changes[lit], scatter[lit] = slices.changes, slices.scatter
    outliers, sizes = [], series.usable.sum(axis=tuple({0, 1, 2} - {slices.axis}))
    places = (
        np.unravel_index(series.indices, series.usable.shape, "F")[slices.axis]
        if missing.volumes
        else sizes
    )
    for volume, flags in missing.volumes.items():
        for index, size in zip(*np.unique(places[flags], return_counts=True), strict=True):
            outliers.append(Outlier(volume, int(index), -np.inf, size, size / sizes[index]))
            changes[volume, index] += np.log(max(1 - size / sizes[index], 0.02))
    found = [slices, *judge.windows(slices.axis)]
    outliers += _outline(found, series, judge, missing, np.flatnonzero(lit))
    return replace(slices, changes=changes, scatter=scatter), outliers


@dataclass(frozen=True, eq=False)
class _Judge:
    """Compares the areas of a sample, whose values have the given `noise`."""

    sample: Sample
    design: Design
    noise: float
    is_varied: bool

    def slices(self, shape: tuple[int, ...], spacing: np.ndarray) -> Areas:
        """Every slice along the axis on which they were probably acquired.

        That is likeliest to be the coarsest, or else the last. But a scan may have been reoriented,
        so the axis that shows the most is taken, if shells show that its fibres are varied.
        """
        likely = int(np.argmax(spacing * [1, 1, 1.02]))
        options = []
        for step in range(3 if self.is_varied and not self.design.lacks_shells else 1):
            axis = (likely + step) % 3
            count = shape[axis]
            sizes, sums = self._sums(self.sample.positions[:, axis], count)
            losses = np.interp(sizes / self.sample.share, _AREAS, _LEAST_LOSSES)
            losses[[0, -1]] = np.maximum(losses[[0, -1]], _LEAST_END_LOSS)
            doubt = _OTHER_AXIS if step else 1
            areas = self._judge(
                axis,
                np.arange(count),
                sizes,
                sums,
                1 - (1 - losses) ** doubt,
                doubt * _LEAST_Z,
                every=not step,
            )
            areas.odd[...] &= (areas.scatter < _OTHER_AXIS_SCATTER) | (not step)
            options.append(areas)
        return max(options, key=lambda one: np.sum((one.changes / one.scatter)[one.odd] ** 2))

    def windows(self, axis: int) -> list[Areas]:
        """Square windows of each size in the slices along `axis`."""
        extent = np.ptp(np.delete(self.sample.positions, axis, axis=1), axis=0).max()
        sides = {max(share * extent, _LEAST_WINDOW): loss for share, loss in _WINDOW_LOSSES.items()}
        return (
            [self._windows(axis, side, loss) for side, loss in sides.items()]
            if self.is_varied
            else []
        )

    def _windows(self, axis: int, side: float, loss: float) -> Areas:
        """Each overlaps its neighbours by half."""
        places = np.roll(self.sample.positions, -axis, axis=1)
        places[:, 1:] = 1 + (places[:, 1:] - places[:, 1:].min(axis=0)) // (side / 2)
        shape = places.max(axis=0) + 2
        sizes, sums = self._sums(np.ravel_multi_index(tuple(places.T), shape), shape.prod())
        for step in (1, shape[2]):
            sizes, sums = sizes + np.roll(sizes, step), sums + np.roll(sums, step, axis=1)
        filled = sizes / self.sample.share / side**2  # a window at the edge is a smaller one
        losses = np.interp(filled, (0.25, 0.75), (max(_WINDOW_LOSSES.values()), loss))
        slices = np.arange(shape.prod()) // shape[1:].prod()
        return self._judge(axis, slices, sizes, sums, losses, _WINDOW_Z)

    def _sums(self, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The (count,) number of the sample's voxels in each place, and their (N, count) sums."""
        sums = [np.bincount(places, volume, count) for volume in self.sample.values.T]
        return np.bincount(places, minlength=count), np.array(sums)

    def _judge(
        self,
        axis: int,
        slices: np.ndarray,
        sizes: np.ndarray,
        sums: np.ndarray,
        losses: np.ndarray,
        least_z: float,
        *,
        every: bool = False,
    ) -> Areas:
        """An area is odd from its share of `losses`. Unless `every`, only suspects are scored."""
        changes, scatter = np.full((2, *sums.shape), np.nan)
        areas = Areas(axis, slices, changes, scatter, np.zeros(sums.shape, bool))
        judged = np.flatnonzero(sizes >= LEAST_VOXELS)
        if len(judged) < 2:
            return areas
        least, design = -np.log(1 - losses[judged]), self.design
        logs = logarithm(sums[:, judged] / sizes[judged])
        # Take off what a volume's areas share. With many dropped, the brighter ones show it.
        owns = logs.T - np.quantile(logs - np.median(logs, axis=0), 0.6, axis=1, method="higher")
        maker = design.residual_maker(STIFFNESS)
        freedom = len(logs) - int(np.sum(design.degrees == 0))
        suspicion = np.abs(owns @ maker / maker.diagonal().clip(0.01)).max(axis=1) / least
        every = every or (len(slices) == slices.max() + 1 and suspicion.max() > 0.8)
        tries = np.full(slices.max() + 1, _WINDOWS)
        for index in np.argsort(-suspicion)[: None if every else np.sum(suspicion > 0.8)]:
            own, place = owns[index], judged[index]
            tries[slices[place]] -= 1
            if tries[slices[place]] < 0:
                continue
            causes, chosen = Causes(maker, maker @ own, own @ maker @ own, freedom), []
            if suspicion[index] > 0.8:
                gross = np.abs(own - design.shell_medians(own)) > least[index]
                chosen = causes.choose(
                    _LEAST_Z, _SCATTER, causes.darker_first, np.flatnonzero(gross)
                )
            change, spread = causes.sizes(chosen, _SCATTER)
            usual = shell_scatter(own, change, chosen, design, is_varied=self.is_varied)
            chance = max(self.noise / np.sqrt(sizes[place]), _ERROR) / np.exp(
                logs[:, index] - change
            )
            changes[:, place], scatter[:, place] = change, np.max([spread, usual, chance], axis=0)
            limits = np.maximum(least[index], least_z * scatter[chosen, place])
            areas.odd[chosen, place] = np.abs(change[chosen]) > limits
        return areas


def _outline(
    found: list[Areas], series: Series, judge: _Judge, missing: Missing, volumes: np.ndarray
) -> list[Outlier]:
    """Mark as `missing` the extent of each odd area. `volumes` are those that `judge` saw."""
    axis, seeds = found[0].axis, dict[int, dict[int, float]]()
    for areas in found:
        for volume, place in np.argwhere(areas.odd).tolist():
            known = seeds.setdefault(int(areas.slices[place]), {})
            known.setdefault(volume, float(areas.changes[volume, place]))
    if not seeds:
        return []
    indices, usable, outliers = series.indices, series.usable, dict[tuple[int, int], Outlier]()
    means, maker = (
        judge.sample.values.mean(axis=0).clip(1e-3),
        judge.design.residual_maker(STIFFNESS),
    )
    places = list(np.unravel_index(indices, usable.shape, order="F"))
    slices, shape = places.pop(axis), (1, *np.delete(usable.shape, axis))
    todo: list[tuple[int, dict[int, float], dict[int, np.ndarray]]]
    todo = [(index, odd, {}) for index, odd in sorted(seeds.items())]
    for index, odd, beside in todo:  # it grows, as regions continue into the next slices
        odd = {volume: change for volume, change in odd.items() if (volume, index) not in outliers}
        if not (odd and len(voxels := np.flatnonzero(slices == index))):
            continue
        values = finite(series.stack.columns(indices[voxels], volumes)) / means
        lost = missing.at(voxels)[:, volumes]
        expected = values.copy()
        predict(expected, lost | np.isin(np.arange(len(maker)), list(odd)), maker)
        spots, levels, regions = (0, places[0][voxels], places[1][voxels]), {}, {}
        for volume, change in odd.items():
            planes = np.zeros((2, *shape), np.float32)
            planes[:, *spots] = (
                np.array([values[:, volume], expected[:, volume]]) * ~lost[:, volume]
            )
            region, level = _region(planes, change, beside.get(volume))
            if len(bad := voxels[region[spots]]):
                missing.mark(number := int(volumes[volume]), bad)
                share = len(bad) / len(voxels)
                outliers[volume, index] = Outlier(number, index, level, len(bad), share)
                if share <= _MOST_OF_SLICE or beside:
                    levels[volume], regions[volume] = change if beside else level, region
        todo += [(index + step, levels, regions) for step in (1, -1)]
    return list(outliers.values())


def _region(
    planes: np.ndarray, change: float, beside: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Where the first of (2, 1, A, B) `planes` differs from the second by about a log `change`.

    Also gives its own change. If it must continue a region `beside` it, that may be nowhere.
    """
    inside, gaps = planes[1] > 0, (np.subtract(*np.indices((n, n))) for n in planes.shape[1:])
    blurs = [np.exp(-0.5 * (gap / _BLUR) ** 2) * (np.abs(gap) < 4 * _BLUR) for gap in gaps]
    ratios = np.divide(*(mix(plane, blurs).clip(1e-9) for plane in planes))
    for _ in range(2):  # again, as an area's own mean may hold sound voxels too
        region = inside & (np.sign(change) * (ratios - (1 + np.exp(change)) / 2) > 0)
        if region.sum() > _MOST_OF_SLICE * inside.sum():
            region = inside
        if not region.any():
            return region, change
        region = region if region is inside else large_parts(region, 0.3)
        level = float(np.log(median(ratios[region])))
        if beside is not None:
            is_alike = level / change > 0.75 and region.sum() >= LEAST_VOXELS
            return region & (is_alike and beside[region].mean() > 0.5), level
        change = level
    return region, change
