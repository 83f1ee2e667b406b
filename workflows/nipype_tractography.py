"""Denoise with MRtrix, find the fibres, and track them with MRtrix, as one Nipype workflow."""

import argparse
from pathlib import Path

from nipype import DataSink, Node, Workflow
from nipype.interfaces import mrtrix3

from pydra_fodl0.interfaces import init_fodl0_wf


def init_tractography_wf(dwi: Path, bval: Path, bvec: Path, out: Path, count: int) -> Workflow:
    # dwidenoise keeps the order of the axes, so the scan's .bvec holds for its output too.
    denoise = Node(mrtrix3.DWIDenoise(in_file=dwi), name="denoise")
    fit = init_fodl0_wf(name="fit")
    fit.inputs.inputnode.bval, fit.inputs.inputnode.bvec = bval, bvec
    track = Node(mrtrix3.Tractography(select=count, out_file="tracks.tck"), name="track")
    sink = Node(DataSink(base_directory=str(out)), name="sink")

    workflow = Workflow("tractography", base_dir=out / "work")
    workflow.config["execution"]["crashdump_dir"] = str(out / "work")
    workflow.connect(denoise, "out_file", fit, "inputnode.dwi")
    workflow.connect(fit, "outputnode.fod", track, "in_file")
    workflow.connect(fit, "outputnode.mask", track, "seed_image")
    workflow.connect(fit, "outputnode.report", sink, "@report")
    workflow.connect(track, "out_file", sink, "@tracks")
    return workflow


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("dwi", "bval", "bvec", "out"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--count", type=int, default=10_000, help="streamlines to keep")
    parser.add_argument("--plugin", default="MultiProc", help="Nipype's execution plugin")
    args = parser.parse_args()
    init_tractography_wf(args.dwi, args.bval, args.bvec, args.out, args.count).run(args.plugin)


if __name__ == "__main__":
    main()
