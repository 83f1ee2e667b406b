"""``fodl0 connectome`` as the Pydra task `Connectome`, and as a script.

The script takes the labels as its second argument, and replaces an earlier result.
"""

import argparse
import sys
from pathlib import Path

from fileformats.generic import File
from pydra.compose import python

from pydra_fodl0.cli import main

OUTPUTS = ["matrix", "tracks", "weights", "mu", "tissues", "report", "summary"]
_FILES = "connectome.csv tracks.tck weights.txt mu.txt 5tt.nii.gz report.html fit.json"


def connectome(
    dwi: File,
    labels: File,
    mask: File | None = None,
    response: File | None = None,
    count: int = 1_000_000,
) -> tuple[File, File, File, File, File, File, File]:
    """Pydra does not see the tables beside the scan: if they change, use a fresh cache."""
    options = {"labels": labels, "mask": mask, "response": response, "count": count}
    words = [f"--{name}={value}" for name, value in options.items() if value is not None]
    if status := main(["connectome", str(dwi), "out", *words]):
        raise RuntimeError(f"fodl0 connectome failed with status {status}, and printed the cause.")
    return tuple(File(Path("out", name).absolute()) for name in _FILES.split())


Connectome = python.define(connectome, outputs=OUTPUTS, name="Connectome")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="See fodl0 connectome --help.")
    parser.add_argument("dwi", help="the preprocessed scan, or a finished fit")
    parser.add_argument("labels", help="regions numbered from 1, aligned with it")
    parser.add_argument("out", help="folder for the result")
    for flag in (flags := ("mask", "response", "count", "5tt")):
        parser.add_argument(f"--{flag}")
    args, words = parser.parse_known_args()
    words += [f"--{k}={v}" for k, v in vars(args).items() if v and k in (*flags, "labels")]
    if status := main(["connectome", args.dwi, args.out, "--overwrite", *words]):
        sys.exit(status)
