"""Find the fibres and track them with DIPY alone: no engine and no other program."""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.io.gradients import read_bvals_bvecs
from dipy.io.stateful_tractogram import Space, StatefulTractogram
from dipy.io.streamline import save_tractogram
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.tracker import deterministic_tracking
from dipy.tracking.utils import random_seeds_from_mask

from pydra_fodl0 import Fodl0Model


def track(dwi: Path, bval: Path, bvec: Path, count: int) -> StatefulTractogram:
    image = nib.load(dwi)
    bvals, bvecs = read_bvals_bvecs(bval, bvec)
    if np.linalg.det(image.affine) > 0:
        bvecs[:, 0] *= -1  # from the frame of a .bvec file to the voxel axes, which DIPY assumes

    gtab = gradient_table(bvals, bvecs=bvecs)
    model = Fodl0Model(gtab, voxel_size=nib.affines.voxel_sizes(image.affine))
    fit = model.fit(np.asarray(image.dataobj))

    fibre = fit.peak_values.sum(axis=-1)
    seeds = random_seeds_from_mask(
        fibre > 0.5, image.affine, seeds_count=count, seed_count_per_voxel=False, random_seed=0
    )
    stop = ThresholdStoppingCriterion(fibre, 0.2)
    streamlines = deterministic_tracking(seeds, stop, image.affine, sh=fit.shm_coeff, min_len=10)
    return StatefulTractogram(list(streamlines), image, Space.RASMM)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("dwi", "bval", "bvec", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--count", type=int, default=10_000, help="seeds to track from")
    args = parser.parse_args()

    args.out.mkdir(parents=True, exist_ok=True)
    tractogram = track(args.dwi, args.bval, args.bvec, args.count)
    save_tractogram(tractogram, args.out / "tracks.tck", bbox_valid_check=False)


if __name__ == "__main__":
    main()
