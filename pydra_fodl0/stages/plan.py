"""The stages of a fit, in order. The tasks, the interfaces and both workflows follow from this.

Each input of a stage is fed by the setting, the user's file or the earlier output of its name.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from pydra_fodl0.io.names import RECORD, images_of
from pydra_fodl0.settings import FILES, Settings
from pydra_fodl0.stages import calibration, exports, outputs, reconstruction, report, scan, summary
from pydra_fodl0.stages.fields import FIELDS, FOR_MRTRIX, OF_TRACTS
from pydra_fodl0.stages.options import uses
from pydra_fodl0.stages.stage import Stage
from pydra_fodl0.stages.strict import check_findings
from pydra_fodl0.stages.tracts import measure_tracts


def _is_refined(settings: Settings) -> bool:
    return settings.method == "refined"


STAGES = {
    "read": Stage("ReadScan", scan.read_scan, ("scan",), "reading", "reading the scan"),
    "mask": Stage("MakeMask", scan.make_mask, ("scan_mask",), "reading", "making the mask"),
    "select": Stage("SelectVoxels", scan.select_voxels, ("voxels",), "reading", "selecting voxels"),
    "response": Stage(
        "EstimateResponse",
        calibration.fit_response,
        ("fitted_response", "response_voxels"),
        "fit",
        "finding the response",
    ),
    "csf": Stage(
        "FitCsf", calibration.fit_csf, ("csf_diffusivity", "csf_voxels"), "fit", "finding CSF"
    ),
    "dictionary": Stage("BuildDictionary", calibration.make_dictionary, ("dictionary",), "fit"),
    "noise": Stage(
        "EstimateNoise",
        calibration.fit_noise,
        ("noise",),
        "fit",
        "finding the noise level",
        is_needed=_is_refined,
    ),
    "grey": Stage(
        "EstimateGrey", calibration.fit_priors, ("priors",), "fit", is_needed=_is_refined
    ),
    "chunks": Stage("PlanChunks", reconstruction.plan_chunks, ("chunks",), "writing"),
    "reconstruct": Stage(
        "Reconstruct", reconstruction.reconstruct_chunk, ("part",), "fit", "fitting voxels"
    ),
    "merge": Stage("MergeChunks", reconstruction.merge_chunks, ("coefficients",), "writing"),
    "peaks": Stage(
        "ExtractPeaks", outputs.write_peaks, tuple(outputs.PEAKS), "writing", "writing the outputs"
    ),
    "fod": Stage("WriteFod", outputs.write_fod, ("fod",), "writing"),
    "summary": Stage("Summarise", summary.write_summary, ("summary",), "writing"),
    "maps": Stage("WriteMaps", outputs.write_maps, tuple(outputs.MAPS), "writing"),
    "exports": Stage(
        "WriteExports",
        exports.make_exports,
        ("export_folders", *FOR_MRTRIX),
        "writing",
        "writing the exports",
        is_needed=lambda settings: settings.exports,
    ),
    "report": Stage(
        "WriteReport",
        report.make_report,
        ("report_page",),
        "report",
        "drawing the report",
        is_needed=lambda settings: settings.report,
    ),
}
AFTER_FIT = {
    "strict": Stage("CheckFindings", check_findings, ("checked_summary",)),
    "tracts": Stage("MeasureTracts", measure_tracts, tuple(OF_TRACTS)),
}
"""Stages that take a finished fit. They are tasks and interfaces too."""
ALL_STAGES = STAGES | AFTER_FIT


def stages_of(settings: Settings, *, strict: bool = False) -> Iterator[tuple[str, Stage]]:
    """The name and description of each stage that these settings call for, in order."""
    yield from ((name, stage) for name, stage in STAGES.items() if stage.is_needed(settings))
    if strict:
        yield "strict", AFTER_FIT["strict"]


def feed(stage: Stage, fields: Mapping[str, str], known: Mapping[str, Any], method: str) -> dict:
    """What is `known` of the stage's `fields`, which go from public names to their own.

    A file that the method ignores goes only to the stage that records the inputs.
    """
    ignored = [] if stage.takes("inputs") else [role for role in FILES if not uses(method, role)]
    sources = {public: FIELDS[name].source or name for public, name in fields.items()}
    return {p: known[name] for p, name in sources.items() if name in known and name not in ignored}


def file_names(settings: Settings) -> list[str]:
    """Every file of a result, relative to its folder."""
    names = [RECORD, "response.json", "coefficients.npz"]
    names += [f"{name}.nii.gz" for name in images_of(settings.method)]
    names += exports.file_names(settings)
    return names + (["report.html"] if settings.report else [])
