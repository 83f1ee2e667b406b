"""What a record says is wrong with a scan, whichever release wrote it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pydra_fodl0 import findings
from pydra_fodl0.findings import SERIOUS, Finding
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.quality.outcome import AXIAL_RANGE, axial_diffusivity


def findings_of(record: Mapping[str, Any]) -> list[Finding]:
    """The record's findings. Release 0.1 did not judge its response, so that is done here."""
    found = findings.findings_of(record)
    if "findings" not in record and "response" in record:
        bvals = np.hstack([np.full(shell["volumes"], shell["b"]) for shell in record["shells"]])
        scheme = Scheme(bvals, np.zeros((len(bvals), 3)))
        found += judge_response(Response(**record["response"]), scheme)
    return found


def judge_response(response: Response, scheme: Scheme) -> list[Finding]:
    """A finding if no tissue could give this response."""
    axial, (low, high) = axial_diffusivity(response, scheme), AXIAL_RANGE
    message = (
        f"The response has a diffusivity of {axial:.2g} mm²/s along the fibre, which no tissue "
        "has. Check the b-values and their order, and that the mask holds tissue."
    )
    return [] if low <= axial <= high else [Finding("impossible-response", SERIOUS, message)]
