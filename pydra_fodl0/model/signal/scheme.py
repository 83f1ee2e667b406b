"""The diffusion-weighted volumes of a scan, and their grouping into shells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydra_fodl0.errors import InputError

_SHELL_GAP = 80.0  # s/mm²: a larger step between sorted b-values starts a new shell
_BAND = 6
_SAME_DIRECTION = np.cos(np.radians(5))
_SHELL_WIDTH = 0.25  # of its mean b: a wider run of b-values is no shell, and is halved


@dataclass(frozen=True, eq=False)
class Scheme:
    """The m weighted volumes. The unweighted ones are only counted."""

    bvals: np.ndarray
    """(m,) in s/mm², each volume's own."""
    directions: np.ndarray
    """(m, 3) unit vectors, world frame."""
    n_b0: int = 1
    """How many unweighted volumes were averaged into S0."""

    def __len__(self) -> int:
        return len(self.bvals)

    @cached_property
    def shell_of(self) -> np.ndarray:
        """(m,) the shell of each volume, numbered in rising b."""
        return group_shells(self.bvals)

    @cached_property
    def shells(self) -> np.ndarray:
        """The mean b-value of each shell, rising."""
        return np.bincount(self.shell_of, self.bvals) / np.bincount(self.shell_of)

    @property
    def members(self) -> np.ndarray:
        """(m, shells) bool: whether each volume is on each shell."""
        return self.shell_of[:, None] == np.arange(len(self.shells))

    @cached_property
    def most_fibres(self) -> int:
        """How many the directions can determine. Those within 5° of an earlier one are repeats.

        A fibre has three parameters that no prior holds, and the isotropic level takes one more.
        """
        is_repeat = np.tril(np.abs(self.directions @ self.directions.T) > _SAME_DIRECTION, -1)
        return max((int(np.count_nonzero(~is_repeat.any(axis=1))) - 1) // 3, 1)

    def matches(self, other: "Scheme") -> bool:
        """Whether both list the same measurements in the same order, to within rounding."""
        if len(self) != len(other):
            return False
        cosines = np.abs(np.sum(self.directions * other.directions, axis=1))
        return bool(np.allclose(self.bvals, other.bvals, rtol=1e-3) and np.all(cosines > 1 - 1e-5))


class _Banded(Scheme):
    """The same volumes, with the shells joined into bands of at least six."""

    @cached_property
    def shell_of(self) -> np.ndarray:
        shells = group_shells(self.bvals)
        bands, held = [0], 0
        for size in np.bincount(shells):
            held += size
            bands.append(bands[-1] + (held >= _BAND))
            held *= held < _BAND
        return np.minimum(bands[:-1], max(bands[-1] - 1, 0))[shells]


def banded(scheme: Scheme) -> Scheme:
    """In wider bands, if a shell has too few volumes to show how signal varies with direction."""
    is_sparse = np.bincount(scheme.shell_of).min() < 3
    return _Banded(scheme.bvals, scheme.directions, scheme.n_b0) if is_sparse else scheme


def check_one_shell(scheme: Scheme, name: str) -> None:
    """Refuse the scan called ``name`` if it has more shells than ``l2l2`` can fit."""
    if len(scheme.shells) > 1:
        raise InputError(
            f"The l2l2 method fits one shell, but {name} has b = "
            f"{', '.join(f'{b:.0f}' for b in scheme.shells)}. Choose one with --shells."
        )


def group_shells(bvals: np.ndarray) -> np.ndarray:
    """Number the shell of each b-value, in rising b. A continuous range is cut into bands."""
    ordered = np.unique(bvals)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > _SHELL_GAP) + 1)
    lowest = []
    while runs:
        run = runs.pop()
        if np.ptp(run) > max(_SHELL_WIDTH * run.mean(), 2 * _SHELL_GAP):
            middle = (run[0] + run[-1]) / 2
            runs += [run[run <= middle], run[run > middle]]
        else:
            lowest.append(run[0])
    return np.searchsorted(np.sort(lowest), bvals, side="right") - 1
