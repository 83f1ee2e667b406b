"""All checks of a series' volumes against one another, in the order in which they depend."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pydra_fodl0.model.signal.scheme import Scheme, banded
from pydra_fodl0.quality import table
from pydra_fodl0.quality.levels import STIFFNESS, Levels, find_dark_s0, find_rise, judge_volumes
from pydra_fodl0.quality.missing import Missing, find_absent, learn_precision, predict
from pydra_fodl0.quality.motion import Motion, measure_motion
from pydra_fodl0.quality.outliers import Areas, Judge, Outlier, gaps_by_slice, outline
from pydra_fodl0.quality.repair import Repair
from pydra_fodl0.quality.runs import TurnedRun, find_copies, find_turned_run
from pydra_fodl0.quality.sample import Design, Sample, Stack, draw_sample, finite, make_design

_BLANK = 0.9  # of a volume's voxels: with more absent, so is the volume
_MOST_OUTLYING = 1 / 3  # of a volume's voxels: with more in outliers, all of it is bad
_SAME_MEAN = 0.05  # a bad volume whose level is as near as this is neither dark nor bright
_MOST_MISFITS = 0.3  # of the volumes
_LEAST_WEIGHTED = 6
_SAME_LEVEL = 0.75  # of the brightest unweighted volume: a volume above it may be one too
_TURNED_AGREEMENT = 0.7  # what a table must reach once a run of it is turned


@dataclass(frozen=True, eq=False)
class Audit:
    """What is wrong with the N volumes of a series, in its n usable voxels."""

    faults: dict[str, np.ndarray]
    """(N,) bool for each kind of bad volume. No volume is of two kinds."""
    blank: np.ndarray
    """(N,) bool: the dark volumes that have next to no measurement."""
    changes: np.ndarray
    """(N,) log of each volume's level over its prediction."""
    levels: Levels
    steps: list[int]
    """The volumes at which the gain jumps."""
    lost: np.ndarray
    """(N,) the share of voxels that are missing, in volumes that are otherwise good."""
    undefined: np.ndarray
    """(n,) bool: the voxels with a value that is not finite."""
    slices: Areas
    outliers: list[Outlier]
    """In volumes that are otherwise good."""
    dark_s0: list[int]
    """The dropped slices of the only unweighted volume."""
    lacks_s0: bool
    """Whether no volume is brighter than the weighted ones."""
    agreement: float | None
    slip: table.Slip | None
    turned: TurnedRun | None
    rise: tuple[float, float] | None
    """The b-values of two shells, of which the higher is the brighter."""
    repair: Repair
    is_varied: bool
    """Whether the fibres run in more directions than a few bundles do."""
    can_repair: bool
    """Whether enough is left, and the table is right."""

    @property
    def bad(self) -> np.ndarray:
        return np.any(list(self.faults.values()), axis=0)

    @property
    def table_is_wrong(self) -> bool:
        disagrees = self.agreement is not None and self.agreement < table.LEAST_AGREEMENT
        return bool(self.slip or self.turned or disagrees)


def audit_series(
    stack: Stack,
    means: tuple[np.ndarray, np.ndarray],
    usable: np.ndarray,
    scheme: Scheme,
    weighted: np.ndarray,
    spacing: np.ndarray,
) -> Audit:
    """Check the `usable` voxels of a series whose (N,) `weighted` volumes are those of `scheme`.

    `means` are its (X, Y, Z) mean unweighted and weighted images.
    """
    design, count = make_design(scheme, weighted), len(weighted)
    missing, undefined = find_absent(stack.row, count, usable, means[1])
    absent = missing.shares
    blank = absent > _BLANK
    blank &= ~np.where(weighted, blank[weighted].sum() > weighted.sum() - 3, blank[~weighted].all())
    sample = draw_sample(*means, usable, stack.columns, count)
    given = sample.values.mean(axis=0, dtype=float)
    _fill(sample, missing, design, ~blank)
    few, levels_now = sample.values[sample.few], sample.values.mean(axis=0, dtype=float)
    reference, mislabelled = _find_mislabelled(few, levels_now, design.shell_of)
    unweighted = weighted & mislabelled if weighted[reference] else ~weighted & ~mislabelled
    lit = ~blank & ~mislabelled
    noise = table.find_patterns(few[:, weighted & ~blank]).noise
    fullest = design.shell_of == np.argmax(np.bincount(design.shell_of[weighted & ~blank]))
    is_varied = table.has_variety(few[:, fullest & ~blank])
    judge = Judge(sample, design, noise, is_varied)
    slices, outliers = _find_outliers(judge, stack, usable, missing, lit, spacing)
    _fill(sample, missing, design, lit)
    outlying = missing.shares - absent

    complete = sample.few[~missing.at(sample.voxels[sample.few])[:, lit].any(axis=1)]
    values = sample.values[complete if 3 * len(complete) > len(sample.few) else sample.few]
    sound = sample.values.mean(axis=0, dtype=float)
    logs = np.log(np.maximum(sound, 1e-3))
    changes = logs - np.where(weighted, np.median(logs[weighted]), logs[reference])
    corrupt, error = np.zeros(count, bool), noise / np.sqrt(len(sample.values))
    for _ in range(2):  # again, if corrupt volumes may have passed for a change of gain
        rest = np.flatnonzero(~(mislabelled | blank | corrupt))
        levels = judge_volumes(sound[rest], design[rest], error, is_varied=is_varied)
        gains, odd = np.interp(np.arange(count), rest, levels.gains), blank.copy()
        changes[rest], odd[rest] = levels.changes, levels.odd
        odd = (odd | (outlying > _MOST_OUTLYING)) & ~mislabelled & ~corrupt
        if not (unweighted & ~odd).any():  # the only S0 there is
            odd &= weighted
        good, evened = weighted & ~(odd | mislabelled), values / gains.astype(np.float32)
        copies = np.zeros(count, bool)
        if is_varied or noise > table.LEAST_NOISE:
            copies[good] = find_copies(evened[:, good], design[good], noise)
        good &= ~copies
        turned, rival = (
            _find_turned_run(evened, scheme, weighted, good) if is_varied else (None, np.inf)
        )
        if not turned:
            corrupt = _find_corrupt(evened, design, good, is_varied=is_varied)
        if not (corrupt.any() and np.any(gains != 1)):
            break
    good, unweighted = good & ~corrupt, unweighted & ~odd
    slices = replace(slices, changes=slices.changes + changes[:, None])
    changes += np.log(np.maximum(given, 1e-3)) - logs
    corrupt |= odd & (np.abs(changes) < _SAME_MEAN)
    faults = {"dark": odd & (changes < 0) & ~corrupt, "bright": odd & (changes > 0) & ~corrupt}
    faults |= {"mislabelled": mislabelled, "corrupt": corrupt, "repeated": copies}

    used = good | unweighted
    for volume in np.flatnonzero(~used).tolist():
        missing.volumes.pop(volume, None)
    repair = Repair(good, unweighted, gains)
    if missing.volumes:
        precision = _precision(sample, missing, design, repair)
        repair = replace(repair, missing=missing, precision=precision)
    is_much = (~used).sum() > 1 or np.any(gains != 1)
    agreement, slip = _check_table(evened, design, good, values if is_much else None, ~blank, rival)
    lacks_s0 = bool(sound[reference] < 1.05 * np.median(sound[weighted]))
    kept = good[weighted]
    audit = Audit(
        faults=faults,
        blank=blank,
        changes=changes,
        levels=levels,
        steps=rest[levels.steps].tolist(),
        lost=missing.shares,
        undefined=undefined,
        slices=slices,
        outliers=[outlier for outlier in outliers if used[outlier.volume]],
        dark_s0=find_dark_s0(sample, slices.axis) if unweighted.sum() == 1 else [],
        lacks_s0=lacks_s0,
        agreement=agreement,
        slip=slip,
        turned=None if slip else turned,
        rise=find_rise((sound / gains)[good], scheme.bvals[kept], banded(scheme).shell_of[kept]),
        repair=repair,
        is_varied=is_varied,
        can_repair=np.linalg.matrix_rank(design[good].up_to(2), 1e-2) >= _LEAST_WEIGHTED,
    )
    return replace(audit, can_repair=False) if lacks_s0 or audit.table_is_wrong else audit


def audit_motion(
    audit: Audit,
    stack: Stack,
    usable: np.ndarray,
    scheme: Scheme,
    weighted: np.ndarray,
    spacing: np.ndarray,
) -> Motion:
    """The motion in a series that was audited. Others of its shell fill a volume's gaps."""
    groups, gradients = np.zeros(len(weighted), int), np.zeros((len(weighted), 3))
    groups[weighted], gradients[weighted] = 1 + banded(scheme).shell_of, scheme.directions
    groups[audit.bad & ~audit.faults["corrupt"]] = -1
    if not audit.is_varied and len(scheme.shells) > len(banded(scheme).shells):
        groups[weighted] = -1  # a few bundles that fade with b, across a band, seem to move

    @cache
    def usual(group: int) -> np.ndarray:
        members = np.flatnonzero(
            (groups == group) & (audit.lost <= np.median(audit.lost[groups == group]))
        )
        return np.sum([finite(stack.row(index)) for index in members[:6].tolist()], axis=0)

    def volume(index: int) -> np.ndarray:
        values = stack.row(index)
        if audit.repair.missing and index in audit.repair.missing.volumes:
            values, mean = finite(values), usual(groups[index])
            lost = values == 0
            lost[np.flatnonzero(usable.T)[audit.repair.missing.volumes[index]]] = True
            values = np.where(lost, mean * (values @ ~lost / max(mean @ ~lost, 1e-30)), values)
        return values.reshape(usable.shape, order="F")

    return measure_motion(volume, groups, gradients, usable, spacing, is_varied=audit.is_varied)


def _fill(sample: Sample, missing: Missing, design: Design, lit: np.ndarray) -> None:
    """Put predictions in the sample where `lit` volumes are missing, each at its volume's level."""
    lost = missing.at(sample.voxels)[:, lit]
    if lost.any():
        values = sample.values[:, lit]
        is_sound = (~lost).astype(np.float32)
        sums = np.maximum([np.sum(values * is_sound, axis=0), sample.scales @ is_sound], 1e-9)
        levels = (sums[0] / sums[1]).clip(1e-3)
        evened = values / levels
        predict(evened, lost, design[lit].residual_maker(STIFFNESS))
        sample.values[:, lit] = np.where(lost, evened * levels, values)


def _find_outliers(
    judge: Judge,
    stack: Stack,
    usable: np.ndarray,
    missing: Missing,
    lit: np.ndarray,
    spacing: np.ndarray,
) -> tuple[Areas, list[Outlier]]:
    """The slices of all N volumes, and the outliers in the `lit` ones, which become missing."""
    numbers = np.flatnonzero(lit)
    if not lit.all():
        sample = replace(judge.sample, values=judge.sample.values[:, lit])
        judge = replace(judge, sample=sample, design=judge.design[lit])
    slices, levels = judge.slices(spacing), judge.sample.values.mean(axis=0).clip(1e-3)
    changes, scatter = np.full((2, len(lit), len(slices.slices)), np.nan)
    changes[lit], scatter[lit] = slices.changes, slices.scatter
    for gap in (gaps := gaps_by_slice(missing, usable, slices.axis)):
        changes[gap.volume, gap.slice] += np.log(max(1 - gap.share, 0.02))

    def read(indices: np.ndarray) -> np.ndarray:
        return finite(stack.columns(indices, numbers)) / levels

    found, maker = [slices, *judge.windows(slices.axis)], judge.design.residual_maker(STIFFNESS)
    outliers = gaps + outline(found, usable, missing, numbers, read, maker)
    return replace(slices, changes=changes, scatter=scatter), outliers


def _precision(sample: Sample, missing: Missing, design: Design, repair: Repair) -> np.ndarray:
    """`Repair.precision`: learnt from the complete voxels, or else that of a smooth fit."""
    values = (sample.values / repair.gains)[:, repair.weighted]
    complete = np.flatnonzero(~missing.at(sample.voxels).any(axis=1))
    if len(complete) < 10 * values.shape[1]:
        return np.pad(design[repair.weighted].best_residual_maker(values), (0, 1))
    return learn_precision(np.column_stack([values, sample.scales])[complete])


def _find_turned_run(
    values: np.ndarray, scheme: Scheme, weighted: np.ndarray, good: np.ndarray
) -> tuple[TurnedRun | None, float]:
    """A run that makes the table agree with the signal once turned, and what that leaves."""
    kept, volumes = good[weighted], np.flatnonzero(good)
    directions, shell_of = scheme.directions[kept], banded(scheme).shell_of[kept]
    if not (
        run := find_turned_run(
            values[:, good], directions, shell_of, volumes, 1 + len(volumes) // 16
        )
    ):
        return None, np.inf
    inside = (run.first <= volumes) & (volumes <= run.last)
    patterns = table.find_patterns(values[:, good])
    given, turned = (
        make_design(Scheme(scheme.bvals[kept], vectors), np.ones(len(volumes), bool))
        for vectors in (directions, np.where(inside[:, None], directions @ run.turn.T, directions))
    )
    left = table.unexplained(patterns, turned)
    helps = left < 0.9 * table.unexplained(patterns, given)
    agrees = (table.agreement(patterns, turned) or 0) > _TURNED_AGREEMENT
    return (run, left) if helps and agrees else (None, np.inf)


def _find_mislabelled(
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
    while left.sum() > max((1 - _MOST_MISFITS) * good.sum(), _LEAST_WEIGHTED + 2):
        worst = table.find_misfit(values[:, left], design[left], is_varied=is_varied)
        if worst is None:
            break
        left[np.flatnonzero(left)[worst]] = False
    return good & ~left


def _check_table(
    mended: np.ndarray,
    design: Design,
    good: np.ndarray,
    unmended: np.ndarray | None,
    lit: np.ndarray,
    rival: float,
) -> tuple[float | None, table.Slip | None]:
    """The table's agreement with the good volumes, and any slip.

    Give the `unmended` values if so much was mended that a slip may be the simpler explanation.
    `rival` is what a turned run leaves unexplained.
    """
    patterns, slip = table.find_patterns(mended[:, good]), None
    if unmended is not None:
        left = min(table.unexplained(patterns, design[good]), rival / 1.5)
        slip = table.find_slip(
            table.find_patterns(unmended[:, lit]), design, np.flatnonzero(lit), left
        )
    slip = slip or table.find_slip(patterns, design, np.flatnonzero(good), rival / 1.5)
    return table.agreement(patterns, design[good]), slip
