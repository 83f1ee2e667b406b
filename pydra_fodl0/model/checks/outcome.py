"""Moved to `pydra_fodl0.quality`."""

from pydra_fodl0.quality.outcome import AXIAL_RANGE, axial_diffusivity

__all__ = ["AXIAL_RANGE", "axial_diffusivity"]
