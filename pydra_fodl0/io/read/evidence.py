"""What the checks of a scan found, in words and figures, by the volume numbers of its file."""

from typing import Any

import numpy as np

from pydra_fodl0.findings import SERIOUS, WARNING, Check, Finding
from pydra_fodl0.io.read.volumes import name_volumes
from pydra_fodl0.quality.audit import Audit
from pydra_fodl0.quality.table import LEAST_AGREEMENT

_MANY_BAD = 0.2  # of the volumes
_NAMED = 8  # slices or volumes, in one message
_NOT_MENDED = "Nothing was changed, so the fit is distorted."


class Evidence:
    """An `Audit` of the volumes in use, which are those set in the file's (total,) bool `used`."""

    def __init__(
        self, audit: Audit, used: np.ndarray, *, scan: str, table: str, is_mended: bool
    ) -> None:
        self.audit, self.numbers, self.total = audit, np.flatnonzero(used), len(used)
        self.scan, self.table, self.is_mended = scan, table, is_mended

    def findings(self) -> list[Finding]:
        """With a wrong table, every volume looks bad, so only the table is spoken of."""
        if self.audit.table_is_wrong:
            return [self._table(), *self._unweighted()]
        return [*self._unweighted(), *self._volumes(), *self._slices(), *self._gain()]

    def checks(self) -> list[Check]:
        audit, slip = self.audit, self.audit.slip

        def judged(value: float) -> float | None:
            return None if audit.table_is_wrong else value

        gain, limit = (
            round(100 * v, 2) for v in (audit.levels.gain_change, audit.levels.gain_limit)
        )
        dropped = int(audit.dropped.sum()) + len(audit.dark_s0)
        slipped = slip.last - slip.first + 1 if slip else 0
        return [
            Check(
                "bad_volumes", "Bad volumes", judged(int(audit.bad.sum()) + audit.lacks_s0), high=0
            ),
            Check("dropped_slices", "Dropped slices", judged(dropped), high=0),
            Check("gain_change", "Change of gain during the scan", judged(gain), "%", high=limit),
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
        audit = self.audit
        scores = np.full((self.total, audit.dropped.shape[1]), np.nan)
        scores[self.numbers] = (
            audit.slices.changes + audit.changes[:, None]
        ) / audit.slices.scatter
        mended = [[number, None] for number in self.numbers[audit.bad].tolist()]
        mended += [
            [int(self.numbers[v]), index] for v, index in np.argwhere(audit.dropped).tolist()
        ]
        return {
            "axis": audit.slices.axis,
            "scores": np.where(np.isnan(scores), np.array(None), scores.round(1)).tolist(),
            "mended": mended if self.is_mended else [],
        }

    def _table(self) -> Finding:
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
                f"{_listed(self.audit.dark_s0)} (counting from 0), and no other unweighted volume "
                "can stand in. The fit is wrong there: leave it out with --mask."
            )
            return [Finding("dark-s0-slice", SERIOUS, message)]
        return []

    def _volumes(self) -> list[Finding]:
        audit, found = self.audit, []
        as_s0 = audit.mislabelled & (audit.repair.unweighted if audit.repair else False)
        brighter = audit.mislabelled & (audit.changes > 0)
        for code, which, fault in (
            ("dark-volume", audit.dark, "too little signal in {}"),
            ("bright-volume", audit.bright, "too much signal in {}"),
            ("mislabelled-volume", brighter, "an unweighted image in {}, listed as weighted"),
            (
                "mislabelled-volume",
                audit.mislabelled & ~brighter,
                "a weighted image in {}, listed as unweighted",
            ),
            ("corrupt-volume", audit.corrupt, "an image unlike what the others predict in {}"),
        ):
            if which.any():
                text = (
                    f"{self.scan} has {fault.format(self._name(which))}{self._size(which, code)}."
                )
                mend = (
                    "It served as S0." if (which & as_s0).any() else "That was left out of the fit."
                )
                found.append(self._mendable(code, text, mend))
        if audit.bad.mean() > _MANY_BAD:
            text = (
                f"{audit.bad.sum()} of the {len(audit.bad)} volumes of {self.scan} are bad, which "
                "is too many to trust the rest. Look at the scan, and check its table."
            )
            found.append(Finding("many-bad-volumes", SERIOUS, text))
        return found

    def _size(self, which: np.ndarray, code: str) -> str:
        if code == "corrupt-volume":
            return ", as after a sudden movement or with a wrong row of the table"
        if code == "mislabelled-volume":
            return ""
        audit = self.audit
        kept = np.where(audit.slices.dropped, np.exp(audit.slices.changes), 1) @ audit.slices.shares
        shares = [f"{share:.0%}" for share in (kept * np.exp(audit.changes))[which]]
        return f": {_listed(shares)} of what the other volumes predict"

    def _slices(self) -> list[Finding]:
        dropped = self.audit.dropped
        if not dropped.any():
            return []
        places = [
            f"slice {_listed(np.flatnonzero(row).tolist())} of volume {number}"
            for number, row in zip(self.numbers, dropped, strict=True)
            if row.any()
        ]
        text = (
            f"{self.scan} has lost signal in {_listed(places, '; ')} (counting from 0, along axis "
            f"{self.audit.slices.axis})."
        )
        mend = "Each such slice was replaced by what the other volumes predict."
        return [self._mendable("dropped-slice", text, mend)]

    def _gain(self) -> list[Finding]:
        levels, mend = self.audit.levels, "Each volume was scaled to match the first."
        size = f"Its highest is {levels.gain_change:.0%} above its lowest."
        found = []
        if steps := self.audit.steps:
            where = self._name(np.isin(np.arange(len(self.numbers)), steps))
            text = f"The gain of {self.scan} jumps at {where}, as when runs are joined. {size}"
            found.append(self._mendable("gain-step", text, mend))
        if levels.drifts:
            text = f"The gain of {self.scan} drifts during the scan. {size}"
            found.append(self._mendable("signal-drift", text, mend))
        return found

    def _mendable(self, code: str, fault: str, mend: str) -> Finding:
        outcome = mend if self.is_mended else _NOT_MENDED
        return Finding(code, WARNING if self.is_mended else SERIOUS, f"{fault} {outcome}")

    def _name(self, which: np.ndarray) -> str:
        return name_volumes(np.isin(np.arange(self.total), self.numbers[which]))


def _listed(items: list[Any], between: str = ", ") -> str:
    more = f" and {len(items) - _NAMED} more" if items[_NAMED:] else ""
    return between.join(map(str, items[:_NAMED])) + more
