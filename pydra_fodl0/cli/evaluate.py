"""``fodl0 evaluate``: score any tool's peaks against known fibres."""

import argparse
import json
import math
import sys
from dataclasses import asdict
from pathlib import Path

from pydra_fodl0.settings import FRAMES

_LINES = {
    "voxels": "Voxels with fibres    {:,}",
    "success": "  success rate        {:.1f}%",
    "pd": "  Pd                  {:.1f}%",
    "n_plus": "  n+                  {:.3f}",
    "n_minus": "  n-                  {:.3f}",
    "angular_error": "  angular error       {:.2f} degrees",
    "isotropic_voxels": "Voxels without        {:,}",
    "empty": "  left empty          {:.1f}%",
}


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    """Add the sub-command."""
    parser = subparsers.add_parser(
        "evaluate",
        help="score any tool's peaks against known fibres",
        description="Score a peaks image against known fibres. A voxel is a success if it has the "
        "right number of peaks, each within 20 degrees of its fibre.",
    )
    parser.add_argument(
        "peaks", type=Path, metavar="PEAKS", help="x, y, z volumes a peak, padded with 0 or NaN"
    )
    parser.add_argument(
        "truth",
        type=Path,
        metavar="TRUTH",
        help="a world-frame peaks image, or an .npz with `dirs` (X x Y x Z x fibres x 3)",
    )
    parser.add_argument("--mask", type=Path, metavar="F", help="score only these voxels")
    parser.add_argument(
        "--threshold",
        type=float,
        default=0.0,
        metavar="T",
        help="ignore peaks under this fraction of their voxel's largest (default: keep all)",
    )
    parser.add_argument(
        "--frame",
        choices=FRAMES,
        help="frame of the vectors in PEAKS: world (the default; ours and MRtrix's), "
        "voxel (DIPY's) or fsl",
    )
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Print the scores. One that no voxel defines is left out, or null in JSON."""
    from pydra_fodl0.evaluation.comparison import compare_files

    scores, warnings = compare_files(
        args.peaks, args.truth, mask=args.mask, threshold=args.threshold, frame=args.frame
    )
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    values = {name: None if math.isnan(value) else value for name, value in asdict(scores).items()}
    if args.json:
        print(json.dumps(values, indent=2))
    else:
        print(
            "\n".join(line.format(values[n]) for n, line in _LINES.items() if values[n] is not None)
        )
    return 0
