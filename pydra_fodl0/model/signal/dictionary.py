"""The response turned to every direction of a grid, plus CSF."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.sphere import half_sphere


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The atoms that a voxel's signal is made of, for one gradient table."""

    scheme: Scheme
    directions: np.ndarray
    """(d, 3) unit vectors, world frame."""
    response: Response
    csf: float
    """CSF's diffusivity in mm²/s."""

    @cached_property
    def matrix(self) -> np.ndarray:
        """(1 + m, d + 1): a b=0 row, then each weighted volume at its own b; CSF is last.

        Without the b=0 row, CSF's column vanishes at high b and its fraction could be anything.
        """
        bvals = self.scheme.bvals[:, None]
        fibres = self.response.signal(bvals, self.scheme.directions @ self.directions.T)
        weighted = np.hstack([fibres, np.exp(-bvals * self.csf)])
        return np.vstack([np.ones(weighted.shape[1]), weighted])

    @cached_property
    def gram(self) -> np.ndarray:
        """(d + 1, d + 1) products of the matrix's columns."""
        return gram_matrix(self.matrix)


def gram_matrix(matrix: np.ndarray) -> np.ndarray:
    """matrix' matrix, without BLAS, whose rounding can depend on its number of threads."""
    return np.einsum("ij,ik->jk", matrix, matrix)


def build_dictionary(scheme: Scheme, response: Response, csf: float, count: int) -> Dictionary:
    """A dictionary of ``count`` directions spread evenly over the half sphere."""
    return Dictionary(scheme, half_sphere(count), response, csf)
