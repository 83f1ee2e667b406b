"""What the refined method learns from a whole scan, and takes as given in each voxel."""

from dataclasses import dataclass

from pydra_fodl0.model.signal.field import Field
from pydra_fodl0.model.signal.response import Tissue


@dataclass(frozen=True, eq=False)
class Priors:
    """The defaults suit voxels that come with no scan to learn from."""

    tissue: Tissue
    """The response's, if it has one."""
    floor: float = 1.0
    """The sigma of the noise floor over that of the noise: one in plain magnitudes."""
    is_coherent: bool = False
    """Whether neighbours have fibres in common."""
    correlation: float = 0.0
    """Between the errors of neighbours."""
    gain: Field | None = None
    """The S0 that pure fibres would have. Without it, each voxel's tissues must fill it exactly."""
