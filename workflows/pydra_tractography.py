"""Denoise with MRtrix, find the fibres, and track them with MRtrix, as one Pydra workflow."""

import argparse
import shutil
import tempfile
from pathlib import Path

from fileformats.generic import File
from fileformats.medimage import Nifti1, NiftiGz
from pydra.compose import shell, workflow

from pydra_fodl0.workflow import Fit

# dwidenoise keeps the order of the axes, so the scan's .bvec holds for its output too.
Denoise = shell.define(
    "dwidenoise <dwi:generic/file> <out|denoised:medimage/nifti-gz$denoised.nii.gz>"
)
Track = shell.define(
    "tckgen <fod:medimage/nifti-gz> <out|tracks:generic/file$tracks.tck> "
    "-seed_image <seeds:medimage/nifti-gz> -select <count:int>"
)


def wire(dwi: NiftiGz | Nifti1, bval: File, bvec: File, count: int) -> tuple[File, File]:
    denoise = workflow.add(Denoise(dwi=dwi))
    fit = workflow.add(Fit(dwi=denoise.denoised, bval=bval, bvec=bvec))
    track = workflow.add(Track(fod=fit.fod, seeds=fit.mask, count=count))
    return track.tracks, fit.report


Tractography = workflow.define(wire, outputs=["tracks", "report"], name="Tractography")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("dwi", "bval", "bvec", "out"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--count", type=int, default=10_000, help="streamlines to keep")
    args = parser.parse_args()

    task = Tractography(dwi=args.dwi, bval=args.bval, bvec=args.bvec, count=args.count)
    args.out.mkdir(parents=True, exist_ok=True)
    # A kept cache would hand back this workflow's old result after an upgrade, or its old error.
    with tempfile.TemporaryDirectory(prefix="work-", dir=args.out) as work:
        outputs = task(cache_root=work)
        shutil.copy(outputs.tracks, args.out)
        shutil.copy(outputs.report, args.out)


if __name__ == "__main__":
    main()
