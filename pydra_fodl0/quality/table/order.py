"""Whether the rows of the gradient table belong to the volumes, whatever the frame.

Across voxels, the signal varies in a few patterns over the volumes, which can be found without
the table. With the right table, they are smooth functions of b and direction.
"""

from dataclasses import dataclass

import numpy as np

from pydra_fodl0.quality.missing import learn_precision
from pydra_fodl0.quality.sample import Design

LEAST_AGREEMENT = 0.45
_MOST_MISFIT = 2.2
_PATTERNS = 5  # that anisotropy gives a shell, to second order
_CLEAR = 1.5  # a pattern's variance over the most that noise gives
_SHIFTS = (1, -1, 2, -2, 3, -3)
_LEAST_SLIP = 3  # volumes
_LEAST_FREEDOM = 4
_LEAST_EVIDENCE = 14.0  # a log likelihood ratio: the best of thousands of runs gains some by chance
_LEAST_VALUES = 16  # free volumes times patterns: with fewer, a sharp fibre passes for a bad table
LEAST_NOISE = 0.005  # of S0: a fainter pattern does no harm
_SLIP_LEAVES = 0.6  # of what the given table leaves unexplained
_LEAST_SPREAD = 0.05  # of the signal: a smaller misfit is harmless


@dataclass(frozen=True)
class Slip:
    """Volumes `first` to `last` belong to the rows that lie `shift` further down the table."""

    first: int
    last: int
    shift: int


@dataclass(frozen=True, eq=False)
class Patterns:
    """The ways in which some voxels' signals differ from their mean over the volumes."""

    shapes: np.ndarray
    """(N, r) those that stand clear of the noise, each times its own standard deviation."""
    noise: float
    """The standard deviation of what has no pattern."""


def find_patterns(values: np.ndarray) -> Patterns:
    """The principal components of (n, N) values."""
    voxels, count = values.shape
    centred = values - values.mean(axis=1, keepdims=True, dtype=float)
    variances, shapes = np.linalg.eigh(centred.T @ centred / voxels)
    variances, shapes = variances[:0:-1][: voxels - 1], shapes[:, :0:-1]
    if voxels < 2 * count or count < 3:
        return Patterns(shapes[:, :0], max(float(centred.std()), LEAST_NOISE))
    floor = max(float(np.mean(variances[count // 2 :])), LEAST_NOISE**2)
    clear = np.sum(variances[:16] > _CLEAR * floor * (1 + np.sqrt(count / voxels)) ** 4)
    return Patterns(shapes[:, :clear] * np.sqrt(variances[:clear] - floor), np.sqrt(floor))


def has_variety(values: np.ndarray) -> bool:
    """Whether one shell's (n, m) values show fibres in more directions than a few bundles give."""
    patterns = find_patterns(values)
    return bool(np.sum(np.linalg.norm(patterns.shapes, axis=0) > 1.4 * patterns.noise) > 3)


def agreement(patterns: Patterns, design: Design) -> float | None:
    """How much of the main patterns the table explains: 1 for all, 0 for no more than chance.

    It is the worse of two figures: for the whole signal, and for what the b-values leave to the
    directions. None if the scan has no pattern, or so few volumes that any table would do.
    """
    count = len(patterns.shapes)
    columns = design.up_to(4 if count >= 2 * np.sum(design.degrees <= 4) else 2)
    rank, shares = np.linalg.matrix_rank(columns), []
    for known in (np.ones((count, 1)), design.up_to(0)):
        shapes = _beyond(known, patterns)
        taken = np.linalg.matrix_rank(known)
        chance = (rank - taken) / max(count - taken, 1)
        if _variety(shapes) * (count - rank) >= _LEAST_VALUES and chance < 0.7:
            left = np.sum(_residual(columns, shapes) ** 2) / np.sum(shapes**2)
            shares.append(float(1 - left / (1 - chance)))
    return min(shares, default=None)


def _beyond(known: np.ndarray, patterns: Patterns) -> np.ndarray:
    """The main patterns of what some columns leave."""
    shapes, strengths, _ = np.linalg.svd(_residual(known, patterns.shapes), full_matrices=False)
    return (shapes * strengths)[:, strengths > patterns.noise][:, :_PATTERNS]


def _variety(shapes: np.ndarray) -> float:
    """How many patterns of equal strength these are worth. One straight bundle gives one."""
    variances = np.sum(shapes**2, axis=0)
    return float(variances.sum() ** 2 / max(np.sum(variances**2), 1e-30))


def _residual(columns: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    return shapes - columns @ np.linalg.lstsq(columns, shapes, rcond=1e-6)[0]


def unexplained(patterns: Patterns, design: Design) -> float:
    """The variance in a volume that a table leaves unexplained, and a little for chance."""
    columns = design.up_to(2)
    freedom = max(len(columns) - np.linalg.matrix_rank(columns), 1)
    return float(np.sum(_residual(columns, patterns.shapes) ** 2) + patterns.noise**2) / freedom


def find_slip(
    patterns: Patterns, design: Design, volumes: np.ndarray, rival: float = np.inf
) -> Slip | None:
    """The run of volumes that clearly fits other rows better, if there is one.

    `design` has every row of the table, and `volumes` says which of them `patterns` has.
    `rival` is what another explanation leaves `unexplained`.
    """
    columns = design.up_to(2)
    freedom = len(volumes) - columns.shape[1]
    if not patterns.shapes.size or freedom < _LEAST_FREEDOM:
        return None
    options = [_best_run(_Shifted(patterns.shapes, columns, volumes, s)) for s in _SHIFTS]
    left, start, stop, shift = min(options)
    left += 2 * patterns.noise**2 / freedom
    share = left / unexplained(patterns, design[volumes])
    shapes = _beyond(design[volumes].up_to(0), patterns)
    variety = _variety(shapes)
    is_likely = -variety * (freedom - abs(shift)) / 2 * np.log(share) > _LEAST_EVIDENCE
    # A dozen volumes cannot give that much, but a brain's varied patterns seldom fit by chance.
    is_exact = variety > 2.3 and share < 0.35 and left * freedom < 0.12 * np.sum(shapes**2)
    if share > _SLIP_LEAVES or left > 1.5 * rival or not (is_likely or is_exact):
        return None
    return Slip(int(volumes[start]), int(volumes[stop - 1]), shift)


class _Shifted:
    """Running sums from which the fit follows, with any run of volumes given shifted rows."""

    def __init__(
        self, shapes: np.ndarray, columns: np.ndarray, volumes: np.ndarray, shift: int
    ) -> None:
        self.shift, self.count, self.width = shift, len(volumes), columns.shape[1]
        rows = volumes + shift
        has_row = (rows >= 0) & (rows < len(columns))
        given = self._terms(columns[volumes], shapes)
        moved = self._terms(columns[rows * has_row], shapes) * has_row[:, None, None]
        self.given, self.moved = (np.cumsum([0 * t[0], *t], axis=0) for t in (given, moved))

    @staticmethod
    def _terms(columns: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """For each volume: its row times its row, its patterns, and last its energy and a one."""
        terms = columns[:, :, None] * np.hstack([columns, shapes, 0 * shapes[:, :1]])[:, None]
        terms[:, 0, -1], terms[:, 1, -1] = np.sum(shapes**2, axis=1), 1
        return terms

    def unexplained(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """The residual variance for each run. The volumes at one end of it have lost their rows."""
        first = np.minimum(starts + max(-self.shift, 0), stops)
        last = np.maximum(stops - max(self.shift, 0), first)
        sums = self.given[-1] - self.given[stops] + self.given[starts]
        sums += self.moved[last] - self.moved[first]
        gram, overlaps = sums[..., : self.width], sums[..., self.width : -1]
        fit = np.linalg.solve(gram + 1e-6 * np.eye(self.width), overlaps)
        freedom = sums[:, 1, -1] - self.width
        left = sums[:, 0, -1] - np.sum(fit * overlaps, axis=(1, 2))
        possible = (freedom >= _LEAST_FREEDOM - 1) & (
            stops - starts >= _LEAST_SLIP + abs(self.shift)
        )
        return np.where(possible, left / np.maximum(freedom, 1), np.inf)


def _best_run(shifted: _Shifted) -> tuple[float, int, int, int]:
    """The least residual variance, its run and its shift: on a coarse grid, then near the best."""
    stride = -(-shifted.count // 12)
    starts = stops = np.append(np.arange(0, shifted.count, stride), shifted.count)
    while True:
        pairs = np.stack(np.meshgrid(starts, stops)).reshape(2, -1)
        pairs = pairs[:, pairs[0] <= pairs[1]]
        left = shifted.unexplained(*pairs)
        start, stop = pairs[:, np.argmin(left)]
        if stride == 1:
            return float(left.min()), int(start), int(stop), shifted.shift
        stride = -(-stride // 2)
        starts, stops = np.clip([[start], [stop]] + stride * np.arange(-2, 3), 0, shifted.count)


def find_misfit(values: np.ndarray, design: Design, *, is_varied: bool) -> int | None:
    """The weighted volume that lies furthest from its prediction, if that is far for its shell.

    With few fibre directions, or few volumes at each b, what the design cannot follow falls on a
    few volumes. A volume must then also defy the best mix of the others, whatever the table.
    """
    worst, ratio = _worst(values, design.best_residual_maker(values), design.shell_of)
    if ratio > _MOST_MISFIT and (design.lacks_shells or not is_varied):
        worst, ratio = _worst(values, learn_precision(values), design.shell_of)
    return worst if ratio > _MOST_MISFIT else None


def _worst(values: np.ndarray, maker: np.ndarray, shell_of: np.ndarray) -> tuple[int, float]:
    """The volume with the widest residual for its shell, and its ratio to the usual one."""
    least = max(_LEAST_SPREAD / _MOST_MISFIT * float(values.mean()), 1e-9)

    def spreads(matrix: np.ndarray) -> np.ndarray:
        unit = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-30)
        return np.mean(np.abs(values @ unit.astype(np.float32)), axis=0)

    def usual(widths: np.ndarray) -> np.ndarray:
        medians = np.array([np.median(widths[shell_of == shell]) for shell in np.unique(shell_of)])
        _, index, sizes = np.unique(shell_of, return_inverse=True, return_counts=True)
        return np.maximum(np.where(sizes < 5, medians.max(), medians), least)[index]

    widths = spreads(maker)
    worst = int(np.argmax(widths / usual(widths)))
    others = maker - np.outer(maker[worst], maker[worst]) / max(maker[worst, worst], 1e-30)
    others[:, worst] = maker[:, worst]
    return worst, float(widths[worst] / usual(spreads(others))[worst])


def check_order(
    mended: np.ndarray,
    design: Design,
    good: np.ndarray,
    unmended: np.ndarray,
    lit: np.ndarray,
    rival: float,
) -> tuple[float | None, Slip | None]:
    """The table's agreement with the `good` volumes of (n, N) `mended` values, and any slip.

    If much was mended, a slip of the `lit` volumes of the `unmended` values may be the simpler
    explanation. `rival` is what yet another one leaves `unexplained`.
    """
    patterns, slip, rival = find_patterns(mended[:, good]), None, rival / 1.5
    if lit.any():
        left = min(unexplained(patterns, design[good]), rival)
        slip = find_slip(find_patterns(unmended[:, lit]), design, np.flatnonzero(lit), left)
    slip = slip or find_slip(patterns, design, np.flatnonzero(good), rival)
    return agreement(patterns, design[good]), slip
