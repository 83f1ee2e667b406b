"""The calibration of one scan: its steps, and what each needs of those before it."""

from functools import cached_property

import numpy as np

from pydra_fodl0.model.calibration.csf import estimate_csf
from pydra_fodl0.model.calibration.estimation import calibrate_response
from pydra_fodl0.model.calibration.learning import learn_priors
from pydra_fodl0.model.calibration.noise import Noise, estimate_noise
from pydra_fodl0.model.refined.priors import Priors
from pydra_fodl0.model.signal.dictionary import Dictionary, build_dictionary
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.settings import DEFAULTS, Settings


class Calibration:
    """Each step runs when its result is first asked for, after any that it needs.

    The array function, the DIPY model and the stages all calibrate through this. A stage passes
    what earlier stages saved as ``known``, by the names of the properties, and so runs one step.

    Args:
        response: The user's, if there is one.
        csf_region: (n,) bool, the user's voxels of pure CSF.
        sigma: (n,) the user's noise level. Otherwise that of the settings is used, if any.
    """

    def __init__(
        self,
        voxels: Voxels,
        settings: Settings = DEFAULTS,
        threads: int = 1,
        *,
        response: Response | None = None,
        csf_region: np.ndarray | None = None,
        sigma: np.ndarray | None = None,
        **known: Dictionary | Noise | Priors | None,
    ) -> None:
        self.voxels, self.settings, self._threads = voxels, settings, threads
        self._response, self._csf_region, self._sigma = response, csf_region, sigma
        if sigma is None and settings.sigma is not None:
            self._sigma = np.full(len(voxels), settings.sigma, np.float32)
        vars(self).update({name: value for name, value in known.items() if value is not None})

    @cached_property
    def fibre(self) -> tuple[Response, np.ndarray, list[str]]:
        """The response, the indices of the voxels it came from, and any warnings."""
        method, kind = self.settings.method, self.settings.noise_kind
        return calibrate_response(self.voxels, method, kind, self._response, self._threads)

    @cached_property
    def csf(self) -> tuple[float, np.ndarray, list[str]]:
        """The same for CSF's diffusivity."""
        return estimate_csf(self.voxels, self._csf_region)

    @cached_property
    def dictionary(self) -> Dictionary:
        """The atoms for the scan's gradient table."""
        count = self.settings.directions
        return build_dictionary(self.voxels.scheme, self.fibre[0], self.csf[0], count)

    @cached_property
    def noise(self) -> Noise:
        """Only the refined method needs it."""
        kind, threads = self.settings.noise_kind, self._threads
        return estimate_noise(
            self.voxels, self.dictionary, kind=kind, sigma=self._sigma, threads=threads
        )

    @cached_property
    def priors(self) -> Priors:
        """Only the refined method needs them."""
        return learn_priors(self.voxels, self.dictionary, self.noise, self._threads)
