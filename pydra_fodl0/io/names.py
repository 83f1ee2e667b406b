"""Every image that a fit writes, described once.

The outputs of the tasks and interfaces, `FitResult` and the BIDS sidecars follow from this.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pydra_fodl0.model.coefficients import Coefficients, sum_by_voxel
from pydra_fodl0.model.compute.threads import map_blocks
from pydra_fodl0.model.peaks import Peaks, extract_peaks
from pydra_fodl0.model.signal import tensor
from pydra_fodl0.model.signal.eigen import principal_axes
from pydra_fodl0.settings import METHODS, REFINED

RECORD = "fit.json"
_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class Solution:
    """What the images are computed from."""

    coefficients: Coefficients
    method: str
    k: int
    noise: Any = None
    """(n,) noise level in the scan's units, if it is at hand."""
    voxels: Any = None
    """The `Voxels` that were fitted, if they are at hand."""
    threads: int = 1

    @cached_property
    def peaks(self) -> Peaks:
        return extract_peaks(self.coefficients, self.method, k=self.k)

    @cached_property
    def tensors(self) -> np.ndarray:
        def fit(start: int, stop: int) -> np.ndarray:
            return tensor.fit_weighted_tensors(self.voxels.signal[start:stop], self.voxels.scheme)

        return np.concatenate(map_blocks(fit, len(self.voxels), _BLOCK, self.threads))

    @cached_property
    def fa(self) -> np.ndarray:
        return np.minimum(tensor.fractional_anisotropy(self.tensors), 1)

    @cached_property
    def md(self) -> np.ndarray:
        return tensor.mean_diffusivity(self.tensors)

    @cached_property
    def principal(self) -> tuple[np.ndarray, np.ndarray]:
        """Each tensor's largest eigenvalue, and the absolute components of its axis."""
        tensors = self.tensors
        blocks = map_blocks(
            lambda start, stop: principal_axes(tensors[start:stop]),
            len(tensors),
            _BLOCK,
            self.threads,
        )
        return np.concatenate([b[0] for b in blocks]), np.concatenate([b[1] for b in blocks])

    @property
    def total_density(self) -> np.ndarray | None:
        lobes = self.coefficients.lobes
        return None if lobes is None else sum_by_voxel(lobes.densities, lobes.counts)


@dataclass(frozen=True)
class Image:
    """An image on the scan's grid."""

    help: str
    values: Callable[[Solution], np.ndarray | None] | None = None
    """Gives (n, ...) for the fitted voxels. None if a stage of its own writes the image."""
    methods: tuple[str, ...] = METHODS
    """Those whose fit gives it."""
    needs: str = ""
    """``noise`` or ``voxels``, if it is made from that and not from the coefficients."""
    of_peaks: bool = False
    """Whether it is written with the peaks, rather than with the maps."""
    product: str = ""
    """Its name among the stages, if that of its file means something else there."""

    def compute(self, solution: Solution) -> np.ndarray | None:
        """The (n, ...) values, or None if this solution has none."""
        if self.needs:
            is_possible = getattr(solution, self.needs) is not None
        else:
            is_possible = solution.method in self.methods
        return self.values(solution) if self.values and is_possible else None


IMAGES = {
    "fod": Image("Fibre orientation distribution"),
    "peaks": Image(
        "Fibre directions, largest first; each vector's length is its volume fraction",
        lambda fit: fit.peaks.vectors,
        of_peaks=True,
    ),
    "count": Image(
        "Number of fibres", lambda fit: fit.peaks.counts.astype(np.uint8), of_peaks=True
    ),
    "uncertainty": Image(
        "Half-angle of each peak's 95% cone, in degrees",
        lambda fit: fit.peaks.cones,
        REFINED,
        of_peaks=True,
    ),
    "density": Image(
        "Apparent fibre density of each peak: one for typical white matter of the scan that gave "
        "the response",
        lambda fit: fit.peaks.densities,
        REFINED,
        of_peaks=True,
    ),
    "dispersion": Image(
        "Root-mean-square spread of each peak's fibres about its direction, in degrees",
        lambda fit: fit.peaks.dispersions,
        REFINED,
        of_peaks=True,
    ),
    "mask": Image(
        "The fitted voxels", lambda fit: np.ones(len(fit.coefficients), bool), product="fitted_mask"
    ),
    "csf": Image(
        "Volume fraction of CSF", lambda fit: fit.coefficients.csf, product="csf_fraction"
    ),
    "white": Image("Sum of the fibres' volume fractions", lambda fit: fit.peaks.fractions.sum(1)),
    "sum": Image("Sum of all volume fractions", lambda fit: fit.coefficients.total),
    "nmse": Image(
        "Squared error of the fit over the squared signal", lambda fit: fit.coefficients.nmse
    ),
    "grey": Image(
        "Volume fraction of grey matter",
        lambda fit: fit.coefficients.grey,
        REFINED,
        product="grey_fraction",
    ),
    "sigma": Image(
        "Standard deviation of the noise, in the units of the scan",
        lambda fit: fit.noise,
        REFINED,
        needs="noise",
        product="noise_image",
    ),
    "fa": Image("Fractional anisotropy of the diffusion tensor", lambda f: f.fa, needs="voxels"),
    "md": Image(
        "Mean diffusivity of the diffusion tensor, in mm²/s",
        lambda fit: np.maximum(fit.md, 0),
        needs="voxels",
    ),
    "ad": Image(
        "Axial diffusivity: the tensor's largest eigenvalue, in mm²/s",
        lambda fit: np.maximum(fit.principal[0], 0),
        needs="voxels",
    ),
    "rd": Image(
        "Radial diffusivity: the mean of the tensor's two smaller eigenvalues, in mm²/s",
        lambda fit: np.maximum((3 * fit.md - fit.principal[0]) / 2, 0),
        needs="voxels",
    ),
    "colour_fa": Image(
        "FA times the tensor's principal axis: red left-right, green front-back, blue up-down",
        lambda fit: fit.fa[:, None] * fit.principal[1],
        needs="voxels",
    ),
    "total_density": Image(
        "Apparent density of all of a voxel's fibres together: the integral of its FOD",
        lambda fit: fit.total_density,
        REFINED,
    ),
    "missing": Image(
        "Share of the weighted volumes that was missing or bad in each voxel, and so left out",
        lambda fit: fit.voxels.lost,
        needs="voxels",
    ),
    "response_voxels": Image("Voxels from which the single-fibre response was estimated"),
    "csf_voxels": Image("Voxels from which the diffusivity of CSF was estimated"),
}


def images_of(method: str) -> dict[str, str]:
    """The images that a method gives, and what each holds."""
    return {name: image.help for name, image in IMAGES.items() if method in image.methods}
