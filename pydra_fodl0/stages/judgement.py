"""The findings and checks of a whole fit: those of its scan, and those that need the result."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pydra_fodl0.findings import SERIOUS, Check, Finding, as_finding
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.quality import outcome


def judge_fit(
    voxels: Voxels,
    notes: Mapping[str, Any],
    response: Response,
    nmse: np.ndarray,
    warnings: Iterable[str],
) -> tuple[list[Finding], list[Check]]:
    """A finding for each of `warnings`, which include those of `notes`, and for a bad result."""
    low, high = outcome.AXIAL_RANGE
    diffusivity = outcome.axial_diffusivity(response, voxels.scheme)
    axial = Check("response_axial", "Diffusivity along a fibre", diffusivity, "mm²/s", low, high)
    excess = outcome.excess_misfit(voxels, nmse)
    misfit = Check("misfit", "Misfit over the noise", excess, high=outcome.MOST_EXCESS)
    findings = list(dict.fromkeys(map(as_finding, warnings)))
    if not axial.passed:
        limit = "above free water's 0.003" if diffusivity > high else "far below that of any tissue"
        message = (
            f"The response has a diffusivity of {diffusivity:.2g} mm²/s along the fibre, {limit}. "
            "Check the b-values and their order, that the mask holds tissue and not fluid or air, "
            "and any response that was given."
        )
        findings.append(Finding("impossible-response", SERIOUS, message))
    if not misfit.passed:
        message = (
            f"The fit misses the signal of the median voxel by {excess:.1f} times its noise. Check "
            "that the table and any given response belong to this scan, and correct it for motion."
        )
        findings.append(Finding("poor-fit", SERIOUS, message))
    earlier = [Check(**{k: v for k, v in c.items() if k != "passed"}) for c in notes["checks"]]
    return findings, [*earlier, axial, misfit]
