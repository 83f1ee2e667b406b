"""All checks of a series' volumes against one another, in the order in which they depend."""

from dataclasses import dataclass

import numpy as np

from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.quality import table
from pydra_fodl0.quality.levels import (
    Levels,
    Slices,
    find_dark_s0,
    judge_slices,
    judge_volumes,
)
from pydra_fodl0.quality.repair import Repair, plan_patches
from pydra_fodl0.quality.sample import Design, Sample, make_design

_MOST_DROPPED = 1 / 3  # of a volume's voxels: with more in dropped slices, all of it is bad
_MOST_MISFITS = 1 / 5  # of the volumes
_LEAST_WEIGHTED = 6
_SAME_LEVEL = 0.75  # of the brightest unweighted volume: a volume above it may be one too


@dataclass(frozen=True, eq=False)
class Audit:
    """What is wrong with the N volumes of a series. Each bad volume is of one kind."""

    changes: np.ndarray
    """(N,) log of each volume's level over its prediction."""
    dark: np.ndarray
    bright: np.ndarray
    mislabelled: np.ndarray
    """(N,) bool: unweighted but listed as weighted, or the reverse."""
    corrupt: np.ndarray
    """(N,) bool: of the right level, but not the image that its row of the table implies."""
    dropped: np.ndarray
    """(N, slices) bool, in volumes that are otherwise good."""
    slices: Slices
    levels: Levels
    steps: list[int]
    """The volumes at which the gain jumps."""
    dark_s0: list[int]
    """The dropped slices of the only unweighted volume."""
    lacks_s0: bool
    """Whether no volume is brighter than the weighted ones."""
    agreement: float | None
    slip: table.Slip | None
    repair: Repair | None
    """None if there is nothing to mend, or if mending cannot help."""

    @property
    def bad(self) -> np.ndarray:
        return self.dark | self.bright | self.mislabelled | self.corrupt

    @property
    def table_is_wrong(self) -> bool:
        disagrees = self.agreement is not None and self.agreement < table.LEAST_AGREEMENT
        return self.slip is not None or disagrees


def audit_series(
    sample: Sample, scheme: Scheme, weighted: np.ndarray, spacing: np.ndarray
) -> Audit:
    """Check a series whose (N,) `weighted` volumes are those of `scheme`."""
    design, values = make_design(scheme, weighted), sample.values[sample.few]
    noise = table.find_patterns(values[:, weighted]).noise
    fullest = design.shell_of == np.argmax(np.bincount(scheme.shell_of))
    is_varied = table.has_variety(values[:, fullest])
    slices = judge_slices(sample, design, noise, spacing, is_varied=is_varied)

    reference, mislabelled = _find_mislabelled(values, slices.levels, design.shell_of)
    unweighted = weighted & mislabelled if weighted[reference] else ~weighted & ~mislabelled
    rest = np.flatnonzero(~mislabelled)
    error = noise / np.sqrt(len(sample.values))
    levels = judge_volumes(slices.levels[rest], design[rest], error, is_varied=is_varied)
    gains = np.interp(np.arange(len(weighted)), rest, levels.gains)
    logs = np.log(np.maximum(slices.levels, 1e-3))
    changes = logs - np.where(weighted, np.median(logs[weighted]), logs[reference])
    odd = np.zeros_like(weighted)
    changes[rest], odd[rest] = levels.changes, levels.odd
    dark = ((odd & (changes < 0)) | (slices.dropped @ slices.shares > _MOST_DROPPED)) & ~mislabelled
    bright = odd & ~dark
    if (unweighted & ~dark & ~bright).any():
        unweighted &= ~dark & ~bright
    else:  # the only S0 there is
        dark, bright = dark & weighted, bright & weighted

    def plan(good: np.ndarray) -> Repair:
        dropped = slices.dropped & (good | unweighted)[:, None]
        patches = plan_patches(values[:, good] / gains[good], design[good], dropped[good])
        return Repair(good, unweighted, gains, slices.axis, dropped, patches)

    good = weighted & ~(dark | bright | mislabelled)
    mended = values.copy()
    mended[:, good] = plan(good).apply(values, sample.positions[sample.few, slices.axis])
    corrupt = _find_corrupt(mended, design, good, is_varied=is_varied)
    good &= ~corrupt
    bad, is_scaled = dark | bright | mislabelled | corrupt, bool(np.any(gains != 1))
    repair = plan(good)
    agreement, slip = _check_table(
        mended, design, good, values if bad.sum() > 1 or is_scaled else None
    )
    lacks_s0 = bool(slices.levels[reference] < 1.05 * np.median(slices.levels[weighted]))
    is_needed = bad.any() or repair.dropped.any() or is_scaled
    is_possible = np.linalg.matrix_rank(design[good].up_to(2), 1e-2) >= _LEAST_WEIGHTED
    return Audit(
        changes=changes,
        dark=dark,
        bright=bright,
        mislabelled=mislabelled,
        corrupt=corrupt,
        dropped=repair.dropped,
        slices=slices,
        levels=levels,
        steps=rest[levels.steps].tolist(),
        dark_s0=find_dark_s0(sample, slices.axis) if unweighted.sum() == 1 else [],
        lacks_s0=lacks_s0,
        agreement=agreement,
        slip=slip,
        repair=repair if is_needed and is_possible and not lacks_s0 else None,
    )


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
    mended: np.ndarray, design: Design, good: np.ndarray, unmended: np.ndarray | None
) -> tuple[float | None, table.Slip | None]:
    """The table's agreement with the good volumes, and any slip.

    Give the `unmended` values if so much was mended that a slip may be the simpler explanation.
    """
    patterns, slip = table.find_patterns(mended[:, good]), None
    if unmended is not None:
        rival = table.unexplained(patterns, design[good])
        slip = table.find_slip(table.find_patterns(unmended), design, np.arange(len(good)), rival)
    slip = slip or table.find_slip(patterns, design, np.flatnonzero(good))
    return table.agreement(patterns, design[good]), slip
