"""Every refusal that needs no voxel. Nothing is written."""

from pydra_fodl0.engine.request import Request
from pydra_fodl0.engine.results import existing, publish
from pydra_fodl0.io.read.scan import check_scan
from pydra_fodl0.io.read.source import check_readable
from pydra_fodl0.io.read.table.find import tables_of
from pydra_fodl0.stages.options import without_ignored
from pydra_fodl0.stages.plan import file_names


def check_inputs(request: Request) -> None:
    """Check the scan's header, its table, and that every file is there."""
    settings = request.settings
    for path in request.given.values():
        check_readable(path)
    check_scan(request.dwi, tables_of(request.given, settings.bvec_frame), settings)


def check_outputs(request: Request) -> None:
    """Check that the result would replace nothing that it may not."""
    usual = file_names(without_ignored(request.settings))
    names = [publish.published_name(request, name) for name in usual]
    existing.check_replaceable(request, [*names, *request.sidecar_names])
