"""The signal of a single fibre, and all else that sets the scale of fibre density."""

from dataclasses import dataclass, field

import numpy as np

from pydra_fodl0.errors import InputError


@dataclass(frozen=True)
class Tissue:
    """What the refined method learns of a scan's tissues. A study freezes it with the response."""

    bvals: tuple[float, ...]
    """In s/mm², rising."""
    grey: tuple[float, ...]
    """Grey matter's diffusivity at each, in mm²/s."""
    anisotropy_sd: float = 0.01
    """The scale of the prior of the anisotropy of a fibre's dispersion, in squared sines."""
    grey_s0: float = 1.3
    """The unweighted signal of grey matter over that of fibres."""
    csf_s0: float = 2.5
    """The same for CSF."""
    unit: float = 1.0
    """The volume of fibres that has a density of one: that of typical white matter."""

    def __post_init__(self) -> None:
        for name in ("bvals", "grey"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))
        scales = self.anisotropy_sd, self.grey_s0, self.csf_s0, self.unit
        positive = np.array([*self.bvals, *self.grey, *scales], float)
        is_sound = np.all(np.isfinite(positive) & (positive > 0))
        if not (is_sound and 0 < len(self.bvals) == len(self.grey)):
            raise InputError(
                "A response's tissue needs one diffusivity of grey matter a b-value, and positive "
                f"scales, not {self}."
            )


@dataclass(frozen=True, eq=False)
class Response:
    """S/S0 = exp(-b (radial + (axial - radial) cos²)), with diffusivities for each shell."""

    bvals: np.ndarray
    """(shells,) in s/mm², rising."""
    axial: np.ndarray
    """(shells,) diffusivity along the fibre, in mm²/s."""
    radial: np.ndarray
    """(shells,) diffusivity across it."""
    s0: float
    """The unweighted signal of the voxels it came from, in the scan's units."""
    tissue: Tissue | None = field(default=None, repr=False)
    """Without it, the refined method learns one from each scan, with a unit of one."""

    def __post_init__(self) -> None:
        for name in ("bvals", "axial", "radial"):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype=float, ndmin=1))
        if not (self.bvals.shape == self.axial.shape == self.radial.shape == (self.bvals.size,)):
            raise InputError("A response needs one axial and one radial diffusivity a b-value.")
        if not (self.bvals.size and np.all(np.diff(self.bvals, prepend=0) > 0)):
            raise InputError(f"A response needs positive, rising b-values, not {self.bvals}.")
        if not np.all((self.radial >= 0) & (self.radial < self.axial) & (self.axial < 0.1)):
            raise InputError(
                "A response needs 0 <= radial < axial, in mm²/s (about 0.0003 and 0.0017), "
                f"not {self.radial} and {self.axial}."
            )

    def diffusivities(self, bvals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Axial and radial diffusivity at any b: linear between shells, constant beyond them."""
        return np.interp(bvals, self.bvals, self.axial), np.interp(bvals, self.bvals, self.radial)

    def signal(self, bvals: np.ndarray, cosines: np.ndarray) -> np.ndarray:
        """S/S0 for b-values and cosines between gradient and fibre, which broadcast."""
        axial, radial = self.diffusivities(bvals)
        return np.exp(-np.asarray(bvals) * (radial + (axial - radial) * np.square(cosines)))
