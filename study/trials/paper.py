"""The paper's three methods, under the paper's protocol."""

from dataclasses import replace

import numpy as np

from pydra_fodl0 import Response, Settings
from pydra_fodl0.evaluation.scores import score
from pydra_fodl0.io.read.arrays import prepare_voxels
from pydra_fodl0.model.calibration.response import fit_response
from pydra_fodl0.model.peaks import extract_peaks
from pydra_fodl0.model.signal.voxels import Voxels, gather
from study import ours
from study.records import Scan, Tree

METHODS = {
    "l2l0-k3": Settings(method="l2l0", k=3, mend=False),
    "l2l0-k5": Settings(method="l2l0", k=5, mend=False),
    "l2l1": Settings(method="l2l1", mend=False),
    "l2l1-tuned": Settings(method="l2l1", mend=False),
    "l2l2": Settings(method="l2l2", mend=False),
}
BETAS = np.geomspace(1e-4, 1, 50)


def fit_published(scan: Scan, method: str, training: Scan | None) -> Tree:
    """The peaks and maps of the scan's scored voxels.

    A training scan marks the paper's protocol, in which the response comes from voxels known to
    hold one fibre. Otherwise it is estimated.
    """
    settings, found = METHODS[method], {}
    if method == "l2l1-tuned" and training:
        found["beta"] = tune_beta(training)
        settings = replace(settings, beta=found["beta"])
    result = ours.fit(scan, settings=settings, response=training and _known_response(scan)[1])
    maps = {"peaks": result.peaks, "total": result.sum, "nmse": result.nmse}
    return found | {name: values[scan.scored] for name, values in maps.items()}


def tune_beta(training: Scan) -> float:
    """The beta, of the paper's 50, that gives L2L1 its lowest Pd on the training scan.

    The scan is read and calibrated once, which the public function cannot do.
    """
    from pydra_fodl0.model.fit import fit_voxels
    from pydra_fodl0.model.reconstruct import reconstruct

    voxels, response = _known_response(training)
    dictionary = fit_voxels(voxels, METHODS["l2l1"], response=response).dictionary
    scored = gather(training.scored, voxels.mask)
    truth = gather(training.truth, voxels.mask)[scored]

    def false_detection(beta: float) -> float:
        coefficients = reconstruct(voxels, dictionary, Settings(method="l2l1", beta=beta))
        return score(extract_peaks(coefficients, "l2l1").vectors[scored], truth).pd

    return float(min(BETAS, key=false_detection))


def _known_response(scan: Scan) -> tuple[Voxels, Response]:
    arrays = scan.data, scan.bvals, scan.bvecs
    voxels, _ = prepare_voxels(*arrays, affine=scan.affine, frame="world", mask=scan.mask)
    single = np.flatnonzero(gather(scan.tissues["fibre"], voxels.mask))
    return voxels, fit_response(voxels.signal[single], voxels.s0[single], voxels.scheme)
