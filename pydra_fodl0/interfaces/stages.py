"""An interface for each stage, with the name, inputs and outputs of its Pydra task.

Only `Summarise` differs: it takes the fitted ``response``, and the user's files as ``inputs``.
"""

from pydra_fodl0.interfaces.base import Stage
from pydra_fodl0.stages import calibration, extras, outputs, reconstruction, scan, summary


class ReadScan(Stage, function=scan.read_scan, outputs="scan"):
    """Check a scan and its gradient table, and unpack them."""


class MakeMask(Stage, function=scan.make_mask, outputs="mask"):
    """Make a brain mask, or put the given one on the scan's grid."""


class SelectVoxels(Stage, function=scan.select_voxels, outputs="voxels"):
    """Normalise the usable voxels of a mask."""


class EstimateResponse(
    Stage, function=calibration.fit_response, outputs="response response_voxels"
):
    """Estimate the signal of a single fibre, or read a given one."""


class FitCsf(Stage, function=calibration.fit_csf, outputs="csf csf_voxels"):
    """Estimate the diffusivity of CSF."""


class BuildDictionary(Stage, function=calibration.make_dictionary, outputs="dictionary"):
    """Turn the response to each direction, and add CSF."""


class EstimateNoise(Stage, function=calibration.fit_noise, outputs="noise"):
    """Estimate the noise level, or take a given one. For the refined method."""


class EstimateGrey(Stage, function=calibration.fit_grey, outputs="grey"):
    """Estimate the diffusivity of grey matter. For the refined method."""


class PlanChunks(Stage, function=reconstruction.plan_chunks, outputs="chunks"):
    """Cut the voxels into equal runs."""


class Reconstruct(Stage, function=reconstruction.reconstruct_chunk, outputs="coefficients"):
    """Reconstruct one chunk, or every voxel."""


class MergeChunks(Stage, function=reconstruction.merge_chunks, outputs="coefficients"):
    """Join the coefficients of the chunks."""


class ExtractPeaks(Stage, function=outputs.write_peaks, outputs="peaks count uncertainty"):
    """Write the fibres of each voxel."""


class WriteFod(Stage, function=outputs.write_fod, outputs="fod"):
    """Write the fibre orientation distribution."""


class WriteMaps(Stage, function=outputs.write_maps, outputs="mask csf sum nmse grey sigma"):
    """Write the mask of fitted voxels and the scalar maps."""


class WriteExports(Stage, function=extras.make_exports, outputs="exports"):
    """Write the fit in the formats of MRtrix, DIPY or FSL."""


class Summarise(Stage, function=summary.write_summary, outputs="summary"):
    """Write ``fit.json``."""


class WriteReport(Stage, function=extras.make_report, outputs="report"):
    """Write ``report.html``."""
