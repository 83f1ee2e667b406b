"""Every refusal that needs no voxel. Nothing is written."""

from pydra_fodl0.engine import earlier, publish
from pydra_fodl0.engine.request import RECORD, Request
from pydra_fodl0.io.scan import check_scan, tables_of
from pydra_fodl0.io.source import check_readable
from pydra_fodl0.settings import Settings
from pydra_fodl0.stages.options import changed_options, check_options

_IMAGES = ("peaks", "fod", "count", "csf", "sum", "nmse", "mask", "response_voxels", "csf_voxels")
_REFINED_IMAGES = ("grey", "uncertainty", "sigma")


def check_inputs(request: Request) -> None:
    """Check the options, the scan's header, its table, and that every file is there."""
    settings = request.settings
    check_options(settings.method, [*request.given, *changed_options(settings)])
    for path in request.given.values():
        check_readable(path)
    check_scan(request.dwi, tables_of(request.given, settings.bvec_frame), settings)


def check_outputs(request: Request) -> None:
    """Check that the result would replace nothing that it may not."""
    names = [publish.published_name(request, name) for name in _usual_names(request.settings)]
    earlier.check_replaceable(request, names)


def _usual_names(settings: Settings) -> list[str]:
    """What will be published, apart from the exports."""
    images = _IMAGES + (_REFINED_IMAGES if settings.method == "refined" else ())
    pages = ["report.html"] if settings.report else []
    return [RECORD, "response.json", "coefficients.npz", *pages, *(f"{n}.nii.gz" for n in images)]
