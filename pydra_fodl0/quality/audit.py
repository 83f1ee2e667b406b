"""All checks of a series' volumes against one another, in the order in which they depend."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from pydra_fodl0.model.signal.scheme import banded
from pydra_fodl0.quality.levels import Levels, find_dark_s0, find_rise
from pydra_fodl0.quality.missing import fill_sample, find_absent
from pydra_fodl0.quality.motion import Motion, measure_motion
from pydra_fodl0.quality.outliers import Areas, Outlier, find_outliers
from pydra_fodl0.quality.repair import Repair
from pydra_fodl0.quality.sample import Series, draw_sample
from pydra_fodl0.quality.table import order
from pydra_fodl0.quality.table.runs import TurnedRun
from pydra_fodl0.quality.volumes import find_mislabelled, sort_volumes

_BLANK = 0.9  # of a volume's voxels: with more absent, so is the volume
_MOST_OUTLYING = 1 / 3  # of a volume's voxels: with more in outliers, all of it is bad
_SAME_MEAN = 0.05  # a bad volume whose level is as near as this is neither dark nor bright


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
    slip: order.Slip | None
    turned: TurnedRun | None
    rise: tuple[float, float] | None
    """The b-values of two shells, of which the higher is the brighter."""
    repair: Repair
    motion: Motion
    can_repair: bool
    """Whether enough is left, and the table is right."""

    @property
    def bad(self) -> np.ndarray:
        return np.any(list(self.faults.values()), axis=0)

    @property
    def table_is_wrong(self) -> bool:
        disagrees = self.agreement is not None and self.agreement < order.LEAST_AGREEMENT
        return bool(self.slip or self.turned or disagrees)


def audit_series(series: Series) -> Audit:
    """Check single measurements first, then whole volumes, then the table, and then the motion."""
    design, weighted, scheme = series.design, series.weighted, series.scheme
    missing, undefined = find_absent(series)
    absent = missing.shares
    blank = absent > _BLANK  # unless nothing would be left
    blank &= ~np.where(weighted, blank[weighted].sum() > weighted.sum() - 3, blank[~weighted].all())
    sample = draw_sample(series)
    given = sample.means
    fill_sample(sample, missing, design, ~blank)
    few = sample.values[sample.few]
    reference, mislabelled = find_mislabelled(few, sample.means, design.shell_of)
    lit = ~blank & ~mislabelled
    noise = order.find_patterns(few[:, weighted & ~blank]).noise
    fullest = design.shell_of == np.argmax(np.bincount(design.shell_of[weighted & ~blank]))
    is_varied = order.has_variety(few[:, fullest & ~blank])
    slices, outliers = find_outliers(series, sample, missing, lit, noise, is_varied=is_varied)
    fill_sample(sample, missing, design, lit)

    complete = sample.few[~missing.at(sample.voxels[sample.few])[:, lit].any(axis=1)]
    values = sample.values[complete if 3 * len(complete) > len(sample.few) else sample.few]
    means, spoilt = sample.means, missing.shares - absent > _MOST_OUTLYING
    signs = Counter((one.volume, one.change > 0) for one in outliers if np.isfinite(one.change))
    # Dark parts here and bright parts there are those of a volume that moved.
    moved = np.array([min(signs[v, True], signs[v, False]) > 1 for v in range(len(lit))])
    errors = noise, noise / np.sqrt(len(sample.values))
    kinds = sort_volumes(series, values, means, lit, spoilt | moved, errors, is_varied=is_varied)
    odd, gains = (kinds.odd | blank) & ~mislabelled, kinds.levels.gains
    unweighted = weighted & mislabelled if weighted[reference] else ~weighted & ~mislabelled
    if not (unweighted & ~odd).any():  # the only S0 there is
        odd &= weighted
    good, unweighted = weighted & lit & ~(odd | kinds.corrupt | kinds.copies), unweighted & ~odd
    changes = kinds.levels.changes + np.log(np.maximum(given / means.clip(1e-3), 1e-3))
    corrupt = kinds.corrupt | (odd & (moved | (np.abs(changes) < _SAME_MEAN)))
    faults = {"dark": odd & (changes < 0) & ~corrupt, "bright": odd & (changes > 0) & ~corrupt}
    faults |= {"mislabelled": mislabelled, "corrupt": corrupt, "repeated": kinds.copies}
    used = good | unweighted
    for volume in np.flatnonzero(~used).tolist():
        missing.volumes.pop(volume, None)

    is_much = (~used).sum() > 1 or np.any(gains != 1)
    rival = kinds.turned.unexplained if kinds.turned else np.inf
    unmended = values / np.sqrt(np.mean(gains**2))  # on the scale of the mended values
    agreement, slip = order.check_order(
        values / gains, design, good, unmended, ~blank & is_much, rival
    )
    lacks_s0 = bool(means[reference] < 1.05 * np.median(means[weighted]))
    kept, passed_over = good[weighted], mislabelled | ~(used | corrupt)
    audit = Audit(
        faults=faults,
        blank=blank,
        changes=changes,
        levels=kinds.levels,
        lost=missing.shares,
        undefined=undefined,
        slices=replace(slices, changes=slices.changes + kinds.levels.changes[:, None]),
        outliers=[outlier for outlier in outliers if used[outlier.volume]],
        dark_s0=find_dark_s0(series, sample, slices.axis) if unweighted.sum() == 1 else [],
        lacks_s0=lacks_s0,
        agreement=agreement,
        slip=slip,
        turned=None if slip else kinds.turned,
        rise=find_rise((means / gains)[good], scheme.bvals[kept], banded(scheme).shell_of[kept]),
        repair=Repair(good, unweighted, gains).leaving_out(missing, sample, design),
        motion=measure_motion(series, missing, passed_over, is_varied=is_varied),
        can_repair=bool(np.linalg.matrix_rank(design[good].up_to(2), 1e-2) >= 6),
    )
    return replace(audit, can_repair=False) if lacks_s0 or audit.table_is_wrong else audit
