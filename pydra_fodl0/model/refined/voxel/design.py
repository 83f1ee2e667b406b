"""What the kernels of the refined method share: the scheme, the response and a workspace."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pydra_fodl0.model.compute.jit import kernel_input, step
from pydra_fodl0.model.compute.lanes import as_lanes, lane_scratch
from pydra_fodl0.model.refined.layout import COMPONENT, HEAD, RECORD
from pydra_fodl0.model.refined.voxel.condensing import Condensed
from pydra_fodl0.model.signal.dictionary import Dictionary, gram_matrix

FEATURES = 16  # components kept of a signal: on one shell, the harmonics up to degree 4
COLUMNS = 30  # of the Jacobian: six a fibre, the isotropic fractions, the residual, and padding

GRADIENT, SLOPE, ACROSS, WEIGHT, ISOTROPIC = 0, 3, 4, 5, 6  # the columns of a design

# The slots of a workspace. Scalars: the noise floor's variance, 1/sigma, the number of volumes
# measured, and the squares that condensing leaves out of the fitted and of the voxel's own signal.
FLOOR_VARIANCE, PER_SIGMA, VOLUMES, FITTED_REST, MEASURED_REST = range(5)
TRIAL_NORMAL, NORMAL, FACTOR = range(3)  # J'J at the trial and the best point, and its Cholesky
STEP, LEAST_STEP, SPARE = range(3)
CURRENT, RIVAL, TRIAL, SIMPLER = range(4)  # the fit, another start, a step, and one fibre fewer


class Design(NamedTuple):
    """Float32 tables with a row for b=0 and one for each weighted volume, or for its stand-ins.

    The response's signal is across * exp(-slope cos²).
    """

    rows: np.ndarray  # (1 + m, 9): gradient, slope, across, weight, and the isotropic signals
    subspace: np.ndarray  # (1 + m, FEATURES) orthonormal: where fibres can change the signal
    power: np.ndarray  # (1, FEATURES) a fibre's mean square along each
    atoms: np.ndarray  # (d, FEATURES) unit vectors: the part of a fibre that depends on direction
    axes: np.ndarray  # (d, 3) the directions of those fibres
    compartments: int
    n_b0: int
    volumes: int  # that the rows stand for


class Workspace(NamedTuple):
    """One thread's scratch arrays, each with a last axis of lanes."""

    signal: np.ndarray  # (1 + m,) what is fitted
    measured: np.ndarray  # (1 + m,) the voxel's own signal
    weights: np.ndarray  # (1 + m,) 1/sigma of each row; zero where the measurement is missing
    scalars: np.ndarray  # (5,)
    jacobian: np.ndarray  # (1 + m, COLUMNS)
    gains: np.ndarray  # (1 + m,) of each residual, by the amplitude
    residual: np.ndarray  # (1 + m,) at the best point so far, in units of the noise
    matrices: np.ndarray  # (3, COLUMNS, COLUMNS)
    vectors: np.ndarray  # (3, COLUMNS)
    points: np.ndarray  # (4, HEAD + 1, RECORD + COMPONENT)
    components: np.ndarray  # (HEAD + 1, COMPONENT)
    features: np.ndarray  # (FEATURES,) of the residual
    merits: np.ndarray  # (d,) of each atom, as a start


def make_design(dictionary: Dictionary, isotropic: np.ndarray, few: Condensed | None) -> Design:
    """``isotropic`` is the (rows, compartments) signal of each isotropic compartment."""
    scheme = few.scheme if few else dictionary.scheme
    bvals, weights = np.r_[0, scheme.bvals], few.weights if few else np.ones(len(scheme))
    axial, radial = dictionary.response.diffusivities(bvals)
    rows = np.zeros((len(bvals), 9))
    rows[1:, :SLOPE], rows[1:, WEIGHT] = scheme.directions, weights
    rows[:, SLOPE], rows[:, ACROSS] = bvals * (axial - radial), np.exp(-bvals * radial)
    rows[:, ISOTROPIC : ISOTROPIC + isotropic.shape[1]] = isotropic
    fibres = weights[:, None] * replace(dictionary, scheme=scheme).matrix[1:, :-1]
    subspace, power = _signal_subspace(fibres, weights[:, None] * isotropic[1:])
    atoms = np.einsum("md,mf->df", fibres - fibres.mean(axis=1, keepdims=True), subspace[1:])
    atoms /= np.maximum(np.linalg.norm(atoms, axis=1, keepdims=True), 1e-12)
    return Design(
        rows=kernel_input(rows),
        subspace=kernel_input(subspace),
        power=kernel_input(power[None]),
        atoms=kernel_input(atoms),
        axes=kernel_input(dictionary.directions),
        compartments=isotropic.shape[1],
        n_b0=int(scheme.n_b0),
        volumes=len(dictionary.scheme),
    )


def make_workspace(design: Design) -> Workspace:
    """Scratch space for one block."""
    rows = len(design.rows)
    return Workspace(
        signal=lane_scratch(rows),
        measured=lane_scratch(rows),
        weights=lane_scratch(rows),
        scalars=lane_scratch(5),
        jacobian=lane_scratch(rows, COLUMNS),
        gains=lane_scratch(rows),
        residual=lane_scratch(rows),
        matrices=lane_scratch(3, COLUMNS, COLUMNS),
        vectors=lane_scratch(3, COLUMNS),
        points=lane_scratch(4, HEAD + 1, RECORD + COMPONENT),
        components=lane_scratch(HEAD + 1, COMPONENT),
        features=lane_scratch(FEATURES),
        merits=lane_scratch(len(design.axes)),
    )


@step
def in_lanes(work: Workspace) -> Workspace:
    """The same memory, as arrays of lanes."""
    return Workspace(
        as_lanes(work.signal),
        as_lanes(work.measured),
        as_lanes(work.weights),
        as_lanes(work.scalars),
        as_lanes(work.jacobian),
        as_lanes(work.gains),
        as_lanes(work.residual),
        as_lanes(work.matrices),
        as_lanes(work.vectors),
        as_lanes(work.points),
        as_lanes(work.components),
        as_lanes(work.features),
        as_lanes(work.merits),
    )


def _signal_subspace(fibres: np.ndarray, isotropic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading principal components of the atoms, and their powers. The b=0 row is zero."""
    atoms = np.hstack([fibres / np.sqrt(fibres.shape[1]), isotropic / isotropic.shape[1]])
    power, vectors = np.linalg.eigh(gram_matrix(atoms.T))
    kept = min(FEATURES, len(power))
    subspace, powers = np.zeros((1 + len(fibres), FEATURES)), np.zeros(FEATURES)
    subspace[1:, :kept] = vectors[:, ::-1][:, :kept]
    powers[:kept] = np.maximum(power[::-1][:kept], 0)
    return subspace, powers
