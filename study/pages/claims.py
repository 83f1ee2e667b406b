"""The paper's claims, each as a test on the study's table."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from study import conditions
from study.conditions import ANGLES, BVALS, SNRS, SUM_BVALS, SWEPT_DIRECTIONS, protocol
from study.results import Results

_L0, _L1, _L2 = "l2l0-k3", "l2l1-tuned", "l2l2"
_GRID_ERROR = 5  # degrees: the paper takes a smaller difference for none

Series = Callable[..., np.ndarray]


@dataclass(frozen=True, eq=False)
class Claim:
    """A statement, and a quantity that must lie between two bounds in every case it covers."""

    statement: str
    quantity: str
    values: np.ndarray
    above: float = -np.inf
    below: float = np.inf

    @property
    def held(self) -> int:
        """In how many cases."""
        return int(np.sum((self.above < self.values) & (self.values < self.below)))

    @property
    def verdict(self) -> str:
        """Reproduced if it holds in all cases, and partly if in at least half."""
        if self.held == len(self.values):
            return "reproduced"
        return "partly" if 2 * self.held >= len(self.values) else "not reproduced"


def claims(results: Results) -> Iterator[Claim]:
    """In the paper's order."""

    def series(cases: Sequence[tuple], method: str, column: str) -> np.ndarray:
        """The value in each case: a condition, and a group unless it is all voxels."""
        return np.array([results.value("paper", c, method, column, *group) for c, *group in cases])

    for section in (_sums, _directions, _angles, _bvalues, _noise, _beyond_two_fibres):
        yield from section(series)
    yield from _real(series, list(conditions.SUBSAMPLED))


def _lead(get: Series, column: str, ours: str = _L0, l1: str = _L1) -> np.ndarray:
    """How far L2L0 lies under the better of the two baselines."""
    return np.minimum(get(l1, column), get(_L2, column)) - get(ours, column)


def _sums(series: Series) -> Iterator[Claim]:
    get = partial(series, [(protocol(30, b, snr),) for b in SUM_BVALS for snr in SNRS[1:]])
    total = partial(get, column="total")
    yield Claim("L2L0's fractions sum to one, from SNR 10 up", "Sum", total(_L0), 0.95, 1.05)
    yield Claim("L2L1's sum falls short of one (tuned beta)", "Sum", total(_L1), below=0.95)
    yield Claim("L2L2's sum exceeds one", "Sum", total(_L2), above=1.05)
    ratio = get(_L2, "nmse") / get(_L0, "nmse")
    yield Claim("L2L0 and L2L2 fit the signal alike", "NMSE, L2L2 over L2L0", ratio, 2 / 3, 1.5)
    ratio = get(_L1, "nmse") / get(_L0, "nmse")
    yield Claim("L2L1 fits it clearly worse", "NMSE, L2L1 over L2L0", ratio, above=1.5)


def _directions(series: Series) -> Iterator[Claim]:
    get = partial(series, [(protocol(count),) for count in conditions.DIRECTIONS])
    for statement, column, name in (
        ("counts fibres best", "pd", "Pd"),
        ("misses the fewest", "n_minus", "n-"),
        ("invents the fewest", "n_plus", "n+"),
        ("has the least angular error", "angular_error", "degrees"),
    ):
        statement = f"From 6 to 50 directions, L2L0 {statement}"
        yield Claim(statement, f"Its lead in {name}", _lead(get, column), above=0)
    few = partial(series, [(protocol(count),) for count in conditions.DIRECTIONS if count < 30])
    gap = few(_L2, "angular_error") - few(_L0, "angular_error")
    statement = "Under 30 directions, L2L2's angular error is far above L2L0's"
    yield Claim(statement, "Gap in degrees", gap, above=_GRID_ERROR)


def _angles(series: Series) -> Iterator[Claim]:
    narrow = partial(series, [(protocol(), f"{angle}°") for angle in ANGLES if angle < 60])
    statement = "With 30 directions, both baselines miss more crossings under 60° than L2L0"
    yield Claim(statement, "Its lead in n-", _lead(narrow, "n_minus"), above=0)
    rise = np.concatenate(
        [np.diff(series([(protocol(30),), (protocol(15),)], m, "n_plus")) for m in (_L1, _L2)]
    )
    statement = "Both baselines invent more fibres with 15 directions than with 30"
    yield Claim(statement, "Rise in n+", rise, above=0)


def _bvalues(series: Series) -> Iterator[Claim]:
    sweeps = [[(protocol(count, b),) for b in BVALS] for count in SWEPT_DIRECTIONS]
    get = partial(series, [case for sweep in sweeps for case in sweep])
    yield Claim("At every b, L2L0 counts fibres best", "Its lead in Pd", _lead(get, "pd"), above=0)
    lead = _lead(get, "angular_error")
    yield Claim("At every b, its angular error is the least", "Its lead in degrees", lead, above=0)

    def drift(method: str) -> np.ndarray:
        surplus = [series(s, method, "n_plus") - series(s, method, "n_minus") for s in sweeps]
        return np.array([values[-1] - values[0] for values in surplus])

    quantity = "Change in mean count, b=500 to 4000"
    yield Claim("L2L2 finds more fibres as b rises", quantity, drift(_L2), above=0)
    yield Claim("L2L1 finds fewer as b rises", quantity, drift(_L1), below=0)
    best = [BVALS[series(s, m, "angular_error").argmin()] for s in sweeps for m in (_L0, _L1, _L2)]
    statement = "Each method's angular error is least at b from 1500 to 2500"
    yield Claim(statement, "Best b", np.array(best), 1250, 2750)


def _noise(series: Series) -> Iterator[Claim]:
    get = partial(series, [(protocol(n, snr=snr),) for n in SWEPT_DIRECTIONS for snr in SNRS])
    yield Claim("At every SNR, L2L0 counts best", "Its lead in Pd", _lead(get, "pd"), above=0)
    error = partial(get, column="angular_error")
    statement = "L2L0 and L2L1 differ by less than the grid's error"
    yield Claim(statement, "Gap in degrees", error(_L1) - error(_L0), -_GRID_ERROR, _GRID_ERROR)
    statement = "At every SNR, L2L2's angular error is above L2L0's"
    yield Claim(statement, "Gap in degrees", error(_L2) - error(_L0), above=0)


def _beyond_two_fibres(series: Series) -> Iterator[Claim]:
    def get(method: str, column: str, group: str) -> np.ndarray:
        return series([(conditions.UNRELATED, group)], method, column)

    rise = get("l2l0-k5", "pd", conditions.TWO) - get(_L0, "pd", conditions.TWO)
    yield Claim("Raising k from 3 to 5 changes nothing", "Rise in two-fibre Pd", rise, below=2)
    fibres = partial(get, column="fibre_sum", group=conditions.CSF)
    quantity = "Fibre fraction in pure CSF"
    yield Claim("L2L0 explains CSF by its isotropic atom", quantity, fibres(_L0), below=0.1)
    yield Claim("L2L2 explains it by false fibres", quantity, fibres(_L2), above=0.1)


def _real(series: Series, names: list[str]) -> Iterator[Claim]:
    get = partial(series, [(name, f"{size} directions") for name in names for size in (30, 20)])
    total = get("l2l0-k5", "total")
    yield Claim("On real data, L2L0's fractions (k=5) sum to one", "Sum", total, 0.95, 1.05)
    yield Claim("There, L2L1's sum falls short", "Sum", get("l2l1", "total"), below=0.95)
    yield Claim("There, L2L2's sum exceeds one", "Sum", get(_L2, "total"), above=1.05)
    statement = "Subsampling changes L2L0's counts the least"
    yield Claim(statement, "Its lead in Pd", _lead(get, "pd", "l2l0-k5", "l2l1"), above=0)
    lead = _lead(get, "angular_error", "l2l0-k5", "l2l1")
    statement = "It turns L2L0's peaks about as much as the baselines'"
    yield Claim(statement, "Its lead in degrees", lead, above=-_GRID_ERROR)
