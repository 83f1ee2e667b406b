"""Nerve-fibre directions from diffusion MRI by sparse (l0) spherical deconvolution."""

from pydra_fodl0._version import __version__
from pydra_fodl0.errors import InputError
from pydra_fodl0.settings import Settings

__all__ = ["InputError", "Settings", "__version__"]
