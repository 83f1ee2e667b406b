"""Tasks that turn a scan into a matrix of usable voxels."""

from pathlib import Path

from fileformats.generic import File
from fileformats.medimage import NiftiGz

from pydra_fodl0.settings import DEFAULTS
from pydra_fodl0.stages import scan as stages
from pydra_fodl0.tasks.base import CODE_VERSION, define_task
from pydra_fodl0.tasks.environment import threads
from pydra_fodl0.tasks.files import Image, Store, path_of


def read_scan(
    dwi: Image,
    bval: File | None = None,
    bvec: File | None = None,
    grad: File | None = None,
    bvec_frame: str = DEFAULTS.bvec_frame,
    b0_threshold: float = DEFAULTS.b0_threshold,
    shells: tuple[float, ...] | None = DEFAULTS.shells,
    code_version: str = CODE_VERSION,
) -> Path:
    """Read and check a scan. Its tables are found beside it when not given."""
    return stages.read_scan(
        Path(dwi),
        Path.cwd(),
        bval=path_of(bval),
        bvec=path_of(bvec),
        grad=path_of(grad),
        bvec_frame=bvec_frame,
        b0_threshold=b0_threshold,
        shells=shells,
        threads=threads(),
    )


def make_mask(scan: Store, mask: Image | None = None, code_version: str = CODE_VERSION) -> Path:
    """Find the brain, or bring the given mask onto the scan's grid."""
    return stages.make_mask(Path(scan), Path.cwd(), mask=path_of(mask))


def select_voxels(scan: Store, mask: Image, code_version: str = CODE_VERSION) -> Path:
    """Gather and normalise the usable voxels in the mask, and check the table against them."""
    return stages.select_voxels(Path(scan), Path(mask), Path.cwd(), threads=threads())


ReadScan = define_task(read_scan, "ReadScan", {"scan": Store})
MakeMask = define_task(make_mask, "MakeMask", {"mask": NiftiGz})
SelectVoxels = define_task(select_voxels, "SelectVoxels", {"voxels": Store})
