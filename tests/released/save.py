"""Save a sample of all that the ``pydra_fodl0`` that is imported can write.

After a release, run ``python tests/released/save.py`` with that release installed. It adds the
folder ``saved/<version>``: in ``tasks`` what each task gave for the simulated scan in ``saved``,
and in ``study`` the BIDS app's result for it.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from pydra_fodl0 import __version__, tasks

SAVED = Path(__file__).parent.absolute() / "saved"
SCAN = "sub-1/dwi/sub-1_res-2_desc-preproc_dwi"


def make_dataset(root):
    """A BIDS data set of the one scan. With ``res``, 0.3 names its maps otherwise than 0.2 did."""
    (root / SCAN).parent.mkdir(parents=True)
    for extension in (".nii.gz", ".bval", ".bvec"):
        shutil.copyfile(SAVED / f"dwi{extension}", root / f"{SCAN}{extension}")
    (root / "dataset_description.json").write_text('{"Name": "Phantom", "BIDSVersion": "1.10.0"}')
    return root / f"{SCAN}.nii.gz"


def save_tasks(dwi, cache, folder):
    def run(name, *outputs, **inputs):
        made = getattr(tasks, name)(**inputs)(cache_root=cache)
        paths = [Path(getattr(made, output)) for output in outputs]
        for path in paths:
            (shutil.copytree if path.is_dir() else shutil.copyfile)(path, folder / path.name)
        return paths[0]

    folder.mkdir(parents=True)
    scan = run("ReadScan", "scan", dwi=dwi)
    known = {
        "voxels": run("SelectVoxels", "voxels", scan=scan, mask=run("MakeMask", "mask", scan=scan))
    }
    response = run("EstimateResponse", "response", "response_voxels", **known)
    csf = run("FitCsf", "csf", "csf_voxels", **known)
    known["dictionary"] = run("BuildDictionary", "dictionary", **known, response=response, csf=csf)
    known["noise"] = run("EstimateNoise", "noise", **known)
    fitted = run("Reconstruct", "coefficients", **known, grey=run("EstimateGrey", "grey", **known))
    count = run("ExtractPeaks", "count", "peaks", coefficients=fitted)
    del known["dictionary"]
    results = {"fitted_response": response, "csf": csf, "coefficients": fitted, "count": count}
    run("Summarise", "summary", **known, **results, dwi=dwi)


if __name__ == "__main__":
    sample, study = SAVED / __version__, Path(tempfile.mkdtemp())
    try:
        save_tasks(make_dataset(study / "bids"), study / "cache", sample / "tasks")
        words = ["bids", study / "bids", study / "out", "participant", "--no-report", "--lmax=4"]
        subprocess.run([sys.executable, "-P", "-m", "pydra_fodl0", *words], check=True)
        shutil.copytree(study / "out", sample / "study")
        for path in sample.rglob("*.json"):  # as if it had been made somewhere else, and moved
            path.write_text(path.read_text().replace(str(study), "/study"))
    finally:
        shutil.rmtree(study)
