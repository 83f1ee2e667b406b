"""The stages of a fit as Pydra tasks. They also import from ``pydra.tasks.fodl0``."""

from pydra_fodl0.tasks.calibration import (
    BuildDictionary,
    EstimateGrey,
    EstimateNoise,
    EstimateResponse,
    FitCsf,
)
from pydra_fodl0.tasks.outputs import (
    ExtractPeaks,
    Summarise,
    WriteExports,
    WriteFod,
    WriteMaps,
    WriteReport,
)
from pydra_fodl0.tasks.reconstruction import MergeChunks, PlanChunks, Reconstruct
from pydra_fodl0.tasks.scan import MakeMask, ReadScan, SelectVoxels

__all__ = [
    "BuildDictionary",
    "EstimateGrey",
    "EstimateNoise",
    "EstimateResponse",
    "ExtractPeaks",
    "FitCsf",
    "MakeMask",
    "MergeChunks",
    "PlanChunks",
    "ReadScan",
    "Reconstruct",
    "SelectVoxels",
    "Summarise",
    "WriteExports",
    "WriteFod",
    "WriteMaps",
    "WriteReport",
]
