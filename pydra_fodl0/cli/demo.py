"""``fodl0 demo``: fit a simulated phantom, and compare the result with the truth."""

import argparse
import filecmp
import shutil
import tempfile
from pathlib import Path
from typing import Any

from pydra_fodl0.cli.options import add_fit_options, execution_from, request_from
from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import findings_of


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="fit a simulated phantom and print the error",
        description="Simulate a small phantom with crossing fibres and a ventricle, save it in "
        "OUT/phantom, fit it, and print the error against the truth.",
        usage="%(prog)s OUT [options]",
    )
    parser.add_argument("out", type=Path, metavar="OUT", help="folder for the phantom and result")
    add_fit_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    phantom = args.out / "phantom"
    request = request_from(args, phantom / "dwi.nii.gz")
    from pydra_fodl0.engine.runner import run_fit, strict_status
    from pydra_fodl0.evaluation.comparison import compare_files

    _save_phantom(phantom, overwrite=args.overwrite)
    record = run_fit(request, execution_from(args))
    published = record["files"]
    scores, _ = compare_files(args.out / published["peaks.nii.gz"], phantom / "truth.nii.gz")
    print(
        f"Against the truth, in {scores.voxels:,} voxels with fibres:\n"
        f"  angular error   {scores.angular_error:.1f} degrees\n"
        f"  success rate    {scores.success:.0f}% (the right count, each within 20 degrees)\n"
        f"  Pd              {scores.pd:.1f}% (the error in the count)"
    )
    if request.settings.report:
        print(f"Open {args.out / published['report.html']} to see the fibres.")
    return strict_status(findings_of(record)) if args.strict else 0


def _save_phantom(folder: Path, *, overwrite: bool) -> None:
    from pydra_fodl0.evaluation import phantoms, storage

    phantom = phantoms.demo_phantom()
    with tempfile.TemporaryDirectory() as scratch:
        storage.save_phantom(phantom, Path(scratch, "dwi.nii.gz"))
        storage.save_truth(phantom, Path(scratch, "truth.nii.gz"))
        try:
            for new in Path(scratch).iterdir():
                old = folder / new.name
                if old.exists() and not overwrite and not filecmp.cmp(old, new, shallow=False):
                    raise InputError(f"{old} is not the demo's. Pass --overwrite to replace it.")
            folder.mkdir(parents=True, exist_ok=True)
            for new in Path(scratch).iterdir():
                shutil.copyfile(new, folder / new.name)
        except OSError as error:
            raise InputError(
                f"{folder} cannot be written ({error.strerror}). Choose another OUT."
            ) from None
