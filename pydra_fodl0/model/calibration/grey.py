"""The signal of grey matter, from the scan's isotropic voxels.

How bright a voxel's mean signal is helps to tell grey matter from a crossing of three fibres,
which looks nearly isotropic too. That only works if the level comes from the scan itself.
"""

import numpy as np

from pydra_fodl0.model.calibration.sample import sample_rows
from pydra_fodl0.model.constants import CONSTANTS
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.response import Tissue
from pydra_fodl0.model.signal.rician import rician_amplitude
from pydra_fodl0.model.signal.voxels import Voxels

_LEAST_SHARE = 0.03  # of the sample: fewer isotropic voxels may be crossings, by chance


def default_tissue(dictionary: Dictionary) -> Tissue:
    """Its grey matter diffuses a little slower than the response, to err on the bright side."""
    axial, radial = dictionary.response.diffusivities(dictionary.scheme.shells)
    return Tissue(tuple(dictionary.scheme.shells), CONSTANTS.grey_ratio * (axial + 2 * radial) / 3)


def estimate_grey(
    voxels: Voxels, dictionary: Dictionary, sigma: np.ndarray, floor: float = 1.0
) -> Tissue:
    """The default tissue with this scan's grey matter. ``sigma`` and ``floor`` are `Noise`'s."""
    scheme, tissue = voxels.scheme, default_tissue(dictionary)
    sample, default = sample_rows(voxels), np.array(tissue.grey)
    sample = sample[voxels.lost[sample] <= np.median(voxels.lost[sample])]
    noise = np.maximum(sigma[sample] / voxels.s0[sample], 1e-4)
    members = scheme.members
    averaging = members / members.sum(axis=0)
    signal = voxels.signal[sample].astype(float)
    means = signal @ averaging
    trend = np.exp(-(scheme.bvals - scheme.shells[scheme.shell_of]) * default[scheme.shell_of])
    scatter = np.sum((signal - means[:, scheme.shell_of] * trend) ** 2, axis=1)
    amplitudes = rician_amplitude(means, max(floor, 1e-3) * noise[:, None])
    level = amplitudes @ members.sum(axis=0) / len(scheme)
    is_flat = scatter < (len(scheme) - len(scheme.shells)) * (
        noise**2 + (CONSTANTS.model_error * level) ** 2
    )
    is_grey = is_flat & (level > 0.5 * np.mean(np.exp(-scheme.shells * default)[scheme.shell_of]))
    if np.count_nonzero(is_grey) < max(_LEAST_SHARE * len(sample), 10):
        return tissue
    # Darker voxels can be mixed with CSF, but brighter ones cannot: so aim for the top of the
    # range that noise does not explain.
    level, noise = level[is_grey], np.median(noise[is_grey])
    middle, upper = np.quantile(level, [0.5, 0.84])
    by_noise = noise**2 * (1 / len(scheme) + middle**2 / scheme.n_b0)
    top = middle + CONSTANTS.grey_margin * np.sqrt(max((upper - middle) ** 2 - by_noise, 0))
    typical = np.median(amplitudes[is_grey], axis=0)
    power = np.log(min(top, 0.99)) / np.log(min(middle, 0.99))
    found = -power * np.log(np.clip(typical, 1e-3, 0.99)) / scheme.shells
    return Tissue(tissue.bvals, np.minimum(found, 2 * default))
