"""The stages of a fit as Nipype interfaces, and a workflow of them. Needs the ``nipype`` extra."""

import os

# Nipype otherwise looks online for a newer version of itself, at times as soon as it is imported.
os.environ.setdefault("NIPYPE_NO_ET", "1")

from pydra_fodl0.interfaces.stages import (
    BuildDictionary,
    EstimateGrey,
    EstimateNoise,
    EstimateResponse,
    ExtractPeaks,
    FitCsf,
    MakeMask,
    MergeChunks,
    PlanChunks,
    ReadScan,
    Reconstruct,
    SelectVoxels,
    Summarise,
    WriteExports,
    WriteFod,
    WriteMaps,
    WriteReport,
)
from pydra_fodl0.interfaces.workflow import init_fodl0_wf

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
    "init_fodl0_wf",
]
