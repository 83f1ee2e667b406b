"""Every option of a fit, with its default. Imports no NumPy, to keep ``--help`` quick."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from pydra_fodl0.errors import InputError

METHODS = ("refined", "l2l0", "l2l1", "l2l2")
FRAMES = ("fsl", "voxel", "world")
BVEC_FRAMES = ("auto", *FRAMES)
EXPORTS = ("mrtrix", "dipy", "fsl")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a fit. Values that make no sense raise `InputError`."""

    method: str = "refined"
    """``refined``, the paper's ``l2l0``, or its baselines ``l2l1`` and ``l2l2``."""
    k: int = 5
    """Upper bound on the fibres in a voxel. ``refined`` never finds more than three."""
    beta: float = 0.1
    """Weight of the l1 term in ``l2l1``, as a fraction of the weight that empties a voxel."""
    directions: int = 200
    """Directions of the dictionary, on the half sphere."""
    lmax: int = 8
    """Highest harmonic degree of the FOD image."""
    sigma: float | None = None
    """Noise standard deviation in the scan's units, for ``refined``. Estimated if None."""
    spatial: bool = True
    """Whether ``refined`` draws on neighbouring voxels."""
    shells: tuple[float, ...] | None = None
    """The b-values of the shells to fit, in s/mm². All of them if None."""
    b0_threshold: float = 50.0
    """The largest b-value, in s/mm², that counts as unweighted."""
    bvec_frame: str = "auto"
    """Frame of a ``.bvec`` file. ``auto`` means ``fsl``, or ``voxel`` for QSIPrep's."""
    chunk_size: int = 400_000
    """Voxels in one reconstruction task. The result does not depend on it."""
    exports: tuple[str, ...] = ()
    """Further formats to write: any of ``mrtrix``, ``dipy`` and ``fsl``."""
    report: bool = True
    """Whether to write ``report.html``."""

    def __post_init__(self) -> None:
        exports = (self.exports,) if isinstance(self.exports, str) else self.exports
        object.__setattr__(self, "exports", tuple(sorted(set(exports))))
        _check_choice("method", self.method, METHODS)
        _check_choice("bvec_frame", self.bvec_frame, BVEC_FRAMES)
        for export in self.exports:
            _check_choice("exports", export, EXPORTS)
        self._check_number("k", 1, 20, whole=True)
        self._check_number("directions", 30, 5000, whole=True)
        self._check_number("lmax", 2, 16, whole=True)
        self._check_number("chunk_size", 1, math.inf, whole=True)
        self._check_number("beta", 0, 1)
        self._check_number("b0_threshold", 0, math.inf)
        if self.lmax % 2:
            raise InputError(f"lmax must be even, not {self.lmax}.")
        if self.sigma is not None:
            self._check_number("sigma", 0, math.inf)
        if self.shells is not None:
            object.__setattr__(self, "shells", tuple(float(b) for b in self.shells))
            if not self.shells or not all(0 <= b < math.inf for b in self.shells):
                raise InputError(f"shells must list b-values in s/mm², not {self.shells}.")

    def _check_number(self, name: str, low: float, high: float, *, whole: bool = False) -> None:
        """Check a field's range, and store it as a plain ``int`` or ``float``."""
        value = getattr(self, name)
        is_number = isinstance(value, Integral if whole else Real)
        if not (is_number and math.isfinite(value) and low <= value <= high):
            kind = "a whole number" if whole else "a number"
            span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
            raise InputError(f"{name} must be {kind} {span}, not {value!r}.")
        object.__setattr__(self, name, int(value) if whole else float(value))


def most_peaks(method: str, k: int) -> int:
    """How many peaks a voxel has room for in a method's outputs."""
    return 3 if method == "refined" else max(5, k)


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


DEFAULTS = Settings()
