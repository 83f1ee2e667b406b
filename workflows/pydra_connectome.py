"""``fodl0 connectome``, with the labels as the second argument. It replaces an earlier result."""

import argparse
import sys

from pydra_fodl0.cli import main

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
