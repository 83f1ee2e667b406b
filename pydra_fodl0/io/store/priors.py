"""The files in which the noise and the priors pass from their stages to the reconstruction."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import tagged
from pydra_fodl0.io.store import versioned
from pydra_fodl0.model.calibration.noise import Noise
from pydra_fodl0.model.refined.priors import Priors
from pydra_fodl0.model.signal.field import Field
from pydra_fodl0.model.signal.response import Tissue
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.voxels import Voxels


def save_noise(path: Path, noise: Noise, warnings: Sequence[str]) -> Path:
    """Write the noise, with any doubts about a map that was given."""
    stored = {
        "sigma": noise.sigma,
        "floor": noise.floor,
        "warnings": np.array([*map(tagged, warnings)], str),
    }
    return versioned.save_archive(path, "noise", stored)


def load_noise(path: Path, count: int) -> Noise:
    """The noise of so many voxels. A file that gives no floor is of magnitudes."""
    stored = versioned.load_archive(path, "noise")
    if len(stored["sigma"]) != count:
        raise InputError(
            f"{path} covers {len(stored['sigma'])} voxels, not {count}. "
            "Estimate the noise from the same scan and mask."
        )
    return Noise(stored["sigma"], stored.get("floor", 1.0))


def save_priors(path: Path, priors: Priors) -> Path:
    """Write the priors."""
    return versioned.save_document(path, "grey", asdict(priors))


def load_priors(path: Path, scheme: Scheme) -> Priors | None:
    """The priors of a scan with this table.

    None for a file of version 1. It held the priors of an earlier model, which mean nothing to
    this one, so they are learnt again from the same voxels.
    """
    with versioned.reading(path, "grey"):
        stored = versioned.load_document(path, "grey")
        if stored["version"] == 1:
            if (shells := len(stored["diffusivities"])) != len(scheme.shells):
                raise InputError(
                    f"{path} covers {shells} shells, not {len(scheme.shells)}. "
                    "Estimate grey matter from the same scan."
                )
            return None
        if gain := stored["gain"]:
            gain = Field(gain["level"], np.array(gain["reach"]), np.array(gain["weights"]))
        shared = stored["is_coherent"], stored["correlation"]
        return Priors(Tissue(**stored["tissue"]), stored["floor"], *shared, gain)


def describe_priors(path: Path, voxels: Voxels) -> dict[str, Any]:
    """For ``fit.json``: all that was learnt beyond the response, and the range of the gain."""
    if (priors := load_priors(path, voxels.scheme)) is None:
        return {}
    learnt = asdict(priors)
    if priors.gain:
        learnt["gain"]["centiles"] = np.percentile(priors.gain.at(voxels), [1, 50, 99]).round(3)
    return {"learnt": learnt}
