"""What the checks of a scan found, in words and figures, by the volume numbers of its file."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from pydra_fodl0.findings import SERIOUS, WARNING, Check, Finding, listed, name_volumes
from pydra_fodl0.quality.audit import Audit
from pydra_fodl0.quality.outliers import Outlier
from pydra_fodl0.quality.table.order import LEAST_AGREEMENT

_MANY_BAD = 0.2  # of the volumes
_MUCH_MOTION = 2.0  # times its limit: from here it is serious
_NOT_MENDED = "Nothing was changed, so the fit is distorted."
_SLICE_FAULTS = {
    "dropped-slice": "lost signal",
    "outlier-region": "a region that is far too dark or too bright",
    "missing-measurements": "zeros or NaN, as where motion correction took the head out of view,",
}
_VOLUME_FAULTS = {
    "dark": "too little signal in {}: {} of what the other volumes predict",
    "bright": "too much signal in {}: {} of what the other volumes predict",
    "mislabelled": "an unweighted image listed as weighted, or the reverse, in {}",
    "corrupt": "an image unlike what the others predict in {}, as after a sudden movement or with "
    "a wrong row of the table",
    "repeated": "a copy of an earlier image in {}, as when a run is joined to itself",
}

Places = list[list[int | None]]
"""Volumes of the file, each with a slice or None, worst first."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """An `Audit` of the volumes in use, whose (N,) `numbers` are among the file's `total`."""

    audit: Audit
    numbers: np.ndarray
    total: int
    scan: str
    table: str
    is_mended: bool

    def findings(self) -> list[tuple[Finding, Places]]:
        """With a wrong table, every volume looks bad, so little but the table is spoken of."""
        whole = [(finding, Places()) for finding in self._table() + self._unweighted()]
        if self.audit.table_is_wrong:
            return whole + [pair for pair in self._motion() if pair[0].severity == SERIOUS]
        return whole + self._volumes() + self._outliers() + self._gain() + self._motion()

    def checks(self) -> list[Check]:
        audit, slip = self.audit, self.audit.slip

        def judged(value: float | None) -> float | None:
            return None if audit.table_is_wrong else value

        gain, limit = (
            round(100 * v, 2) for v in (audit.levels.gain_change, audit.levels.gain_limit)
        )
        bad, dropped = (
            int(audit.bad.sum()) + audit.lacks_s0,
            len(audit.outliers) + len(audit.dark_s0),
        )
        slipped = slip.last - slip.first + 1 if slip else 0
        absent, moved = 100 * float(audit.lost.mean()), self._movement()
        moved = (
            moved if self._motion() and self._motion()[0][0].severity == SERIOUS else judged(moved)
        )
        return [
            Check("bad_volumes", "Bad volumes", judged(bad), high=0),
            Check("dropped_slices", "Slices with a bad part", judged(dropped), high=0),
            Check("missing", "Measurements that are missing or bad", judged(absent), "%", high=0),
            Check("gain_change", "Change of gain during the scan", judged(gain), "%", high=limit),
            Check(
                "motion",
                "Movement between volumes",
                moved,
                "mm",
                high=round(self.audit.motion.limit, 2),
            ),
            Check(
                "table_agreement",
                "Agreement of the signal with the table",
                audit.agreement,
                low=LEAST_AGREEMENT,
            ),
            Check("slipped_volumes", "Volumes out of step with the table", slipped, high=0),
        ]

    def residuals(self) -> dict[str, Any]:
        """For each volume and slice, by how many standard deviations it was too bright."""
        audit, slices = self.audit, self.audit.slices
        mended = self._whole(audit.bad) + self._within(audit.outliers)
        return {
            "axis": slices.axis,
            "scores": self.by_volume(slices.changes / slices.scatter, 1),
            "mended": sorted(mended, key=lambda p: (p[0], p[1] or 0)) if self.is_mended else [],
            "gains": self.by_volume(audit.repair.gains**self.is_mended, 4),
            "places": {finding.code: places for finding, places in self.findings() if places},
        }

    def by_volume(self, values: np.ndarray, decimals: int) -> list[Any]:
        """(N, ...) values as a list over the file's volumes, with None for NaN and unused ones."""
        every = np.full((self.total, *values.shape[1:]), np.nan)
        every[self.numbers] = values
        return np.where(np.isnan(every), np.array(None), every.round(decimals)).tolist()

    def _table(self) -> list[Finding]:
        audit, found = self.audit, []
        if audit.rise:
            message = (
                f"The signal of {self.scan} is higher at b={audit.rise[1]:.0f} than at "
                f"b={audit.rise[0]:.0f}, but diffusion can only lower it. Are the b-values of two "
                "shells exchanged, or do the shells have different gains? Do not use this fit."
            )
            found.append(Finding("signal-rises-with-b", SERIOUS, message))
        return [*found, self._rows()] if audit.table_is_wrong and not audit.turned else found

    def _rows(self) -> Finding:
        if not (slip := self.audit.slip):
            return Finding(
                "table-mismatch",
                SERIOUS,
                f"The signal in {self.scan} does not follow {self.table}: the agreement is "
                f"{self.audit.agreement:.2f}, where a sound scan has about 0.9. The rows are "
                "probably in another order than the volumes, or belong to another scan; or else "
                "the head moved a great deal. No flip of an axis can mend that. Do not use this "
                "fit: find the table that belongs to the scan.",
            )
        first, last = self.numbers[[slip.first, slip.last]]
        rows = f"{abs(slip.shift)} row{'s' if abs(slip.shift) > 1 else ''}"
        cause = (
            "a volume removed there, but not its own row"
            if slip.shift > 0
            else "a row removed there, but not its own volume"
        )
        return Finding(
            "table-out-of-step",
            SERIOUS,
            f"{self.table} is out of step with {self.scan} from volume {first} (counting from 0) "
            f"to volume {last}: each fits the table {rows} further "
            f"{'down' if slip.shift > 0 else 'up'} far better than its own row. Was {cause}? "
            "Do not use this fit: correct the table.",
        )

    def _unweighted(self) -> list[Finding]:
        if self.audit.lacks_s0:
            message = (
                f"What the table lists as unweighted is no brighter than the weighted volumes in "
                f"{self.scan}, so there is no S0. Is the table in the same order as the scan?"
            )
            return [Finding("no-unweighted-volume", SERIOUS, message)]
        if self.audit.dark_s0:
            message = (
                f"The unweighted image of {self.scan} has lost signal in slice "
                f"{listed(self.audit.dark_s0)} (counting from 0), and no other unweighted volume "
                "can stand in. The fit is wrong there: leave it out with --mask."
            )
            return [Finding("dark-s0-slice", SERIOUS, message)]
        return []

    def _volumes(self) -> list[tuple[Finding, Places]]:
        audit, found = self.audit, []
        for kind, which in audit.faults.items():
            if which.any():
                shares = listed([f"{share:.0%}" for share in np.exp(audit.changes[which])])
                text = f"{self.scan} has {_VOLUME_FAULTS[kind].format(self._name(which), shares)}."
                is_s0 = (which & audit.repair.unweighted).any()
                mend = (
                    "The unweighted one served as S0." if is_s0 else "That was left out of the fit."
                )
                found.append((self._mendable(f"{kind}-volume", text, mend), self._whole(which)))
        # A blank volume or a copy casts no doubt on the others.
        doubts = audit.bad & ~audit.faults["repeated"] & ~audit.blank
        if doubts.mean() > _MANY_BAD:
            text = (
                f"{doubts.sum()} of the {len(doubts)} volumes of {self.scan} are bad, which "
                "is too many to trust the rest. Look at the scan, and check its table."
            )
            found.append((Finding("many-bad-volumes", SERIOUS, text), []))
        return found

    def _outliers(self) -> list[tuple[Finding, Places]]:
        outliers, kinds, found = self.audit.outliers, dict[str, list[Outlier]](), []
        gaps = [one for one in outliers if np.isinf(one.change)]
        whole, parts = (np.zeros(len(self.numbers)) for _ in range(2))
        for one in gaps:
            (whole if one.is_dropped else parts)[one.volume] += one.size
        for one in sorted(outliers, key=lambda one: (one.volume, one.slice)):
            code = "dropped-slice" if one.is_dropped else "outlier-region"
            if np.isinf(one.change):  # zeros in whole slices are dropped slices
                is_padding = parts[one.volume] > 0.05 * whole[one.volume]
                code = "missing-measurements" if is_padding else "dropped-slice"
            kinds.setdefault(code, []).append(one)
        for code, some in kinds.items():
            places = [
                f"slice {listed([one.slice for one in group])} of volume {self.numbers[volume]}"
                for volume, group in itertools.groupby(some, lambda one: one.volume)
            ]
            text = (
                f"{self.scan} has {_SLICE_FAULTS[code]} in {listed(places, '; ')} (counting from "
                f"0, along axis {self.audit.slices.axis})."
            )
            mend = f"Those {sum(one.size for one in some):,} measurements were left out of the fit."
            found.append((self._mendable(code, text, mend), self._within(some)))
        return found

    def _gain(self) -> list[tuple[Finding, Places]]:
        levels, mend = self.audit.levels, "Each volume was scaled to match the first."
        size = f"Its highest is {levels.gain_change:.0%} above its lowest."
        found, logs = [], np.abs(np.log(self.audit.repair.gains)) * ~self.audit.bad
        if steps := levels.steps:
            where = self._name(np.isin(np.arange(len(self.numbers)), steps))
            text = f"The gain of {self.scan} jumps at {where}, as when runs are joined. {size}"
            found.append(self._mendable("gain-step", text, mend))
        if levels.drifts:
            text = f"The gain of {self.scan} drifts during the scan. {size}"
            found.append(self._mendable("signal-drift", text, mend))
        return [(finding, self._whole(logs)[:1]) for finding in found]

    def _distances(self) -> np.ndarray:
        """(N,) mm, and NaN for a volume that is not fitted."""
        return np.where(self.audit.bad & self.is_mended, np.nan, self.audit.motion.distances)

    def _movement(self) -> float | None:
        """The root mean square in mm: of the weighted volumes, or of many others if more."""
        distances, unweighted = self._distances(), self.audit.repair.unweighted
        kinds = (distances[np.isfinite(distances) & some] for some in (~unweighted, unweighted))
        return max(
            (round(float(np.sqrt(np.mean(d**2))), 2) for d in kinds if len(d) > 3), default=None
        )

    def _motion(self) -> list[tuple[Finding, Places]]:
        moved, limit = self._movement(), round(self.audit.motion.limit, 2)
        if moved is None or moved <= limit:
            return []
        distances = np.nan_to_num(self._distances())
        text = (
            f"The volumes of {self.scan} lie {moved:.1f} mm from their usual place on average, "
            f"and {distances.max():.1f} mm in {self._name(distances == distances.max())}. Over "
            f"{limit:.1f} mm, that blurs fibres and makes false ones. The head moved, or runs with "
            "different distortions were joined. This is not corrected here: run the scan through "
            "FSL's topup and eddy, MRtrix's dwifslpreproc or QSIPrep first."
        )
        severity = SERIOUS if moved > _MUCH_MOTION * limit else WARNING
        return [(Finding("head-motion", severity, text), self._whole(distances)[:3])]

    def _whole(self, sizes: np.ndarray) -> Places:
        """The volumes whose (N,) sizes are not zero."""
        order = np.argsort(-sizes.astype(float), kind="stable")[: np.count_nonzero(sizes)]
        return [[number, None] for number in self.numbers[order].tolist()]

    def _within(self, outliers: list[Outlier]) -> Places:
        ordered = sorted(outliers, key=lambda outlier: -min(abs(outlier.change), 2) * outlier.size)
        return [[int(self.numbers[outlier.volume]), outlier.slice] for outlier in ordered]

    def _mendable(self, code: str, fault: str, mend: str) -> Finding:
        outcome = mend if self.is_mended else _NOT_MENDED
        return Finding(code, WARNING if self.is_mended else SERIOUS, f"{fault} {outcome}")

    def _name(self, which: np.ndarray) -> str:
        return name_volumes(np.isin(np.arange(self.total), self.numbers[which]))
