"""Small data sets of phantoms, and what the app makes of them."""

import json
from functools import cache

import numpy as np

from pydra_fodl0.evaluation import phantoms, storage
from tests.command import degrees_between, fodl0, image


@cache
def phantom(orientation="LPS", **options):
    return storage.reorient(phantoms.bundle_phantom((12, 12, 6), **options), orientation)


def describe(root, **fields):
    root.mkdir(parents=True, exist_ok=True)
    description = {"Name": "Phantoms", "BIDSVersion": "1.10.0", **fields}
    (root / "dataset_description.json").write_text(json.dumps(description))
    return root


def place(root, name):
    """Where a file of this name belongs."""
    folders = [word for word in name.split("_")[:2] if word.startswith(("sub-", "ses-"))]
    return root.joinpath(*folders, "dwi", name)


def add_scan(root, name, made=None):
    return storage.save_phantom(made or phantom(), place(root, name))


def add_qsiprep_scan(dwi, *, with_b):
    """As QSIPrep writes it: on an LPS grid, with a mask and a ``.bvec`` in the voxel frame."""
    made, stem = phantom(), str(dwi).removesuffix(".nii.gz")
    storage.save_phantom(made, dwi)
    storage.save_mask(made, dwi.with_name(dwi.name.replace("preproc_dwi", "brain_mask")))
    np.savetxt(f"{stem}.bvec", (made.bvecs * [-1, -1, 1]).T)
    if with_b:
        np.savetxt(f"{stem}.b", np.column_stack([made.bvecs, made.bvals]))
    return dwi


def participant(root, out, *options):
    return fodl0("bids", root, out, "participant", "--no-report", *options)


def output(out, entities, ending):
    return place(out, f"{entities}_model-fodl0_{ending}")


def record(out, entities):
    return json.loads(output(out, entities, "fit.json").read_text())


def error(out, entities, made=None):
    """The median angle, in degrees, from the first peak to the truth in single-fibre voxels."""
    made = made or phantom()
    first = image(output(out, entities, "param-peaks_dwimap.nii.gz"))[..., :3]
    return np.median(degrees_between(first, made.truth[..., 0, :])[made.counts == 1])
