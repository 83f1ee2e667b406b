"""Nerve-fibre directions from diffusion MRI by sparse (l0) spherical deconvolution."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pydra_fodl0._version import __version__
from pydra_fodl0.errors import InputError
from pydra_fodl0.settings import Settings

if TYPE_CHECKING:
    from pydra_fodl0.api import FitResult, fit
    from pydra_fodl0.dipy_model import Fodl0Fit, Fodl0Model
    from pydra_fodl0.io.store.formats import load_coefficients, load_dictionary, load_response
    from pydra_fodl0.model.signal.response import Response
    from pydra_fodl0.swap import read_voxels, save_coefficients, save_response

__all__ = [
    "FitResult",
    "Fodl0Fit",
    "Fodl0Model",
    "InputError",
    "Response",
    "Settings",
    "__version__",
    "fit",
    "load_coefficients",
    "load_dictionary",
    "load_response",
    "read_voxels",
    "save_coefficients",
    "save_response",
]

# These need NumPy. Importing them on first use keeps `fodl0 --help` quick.
_HOMES = {
    "api": ("FitResult", "fit"),
    "dipy_model": ("Fodl0Fit", "Fodl0Model"),
    "io.store.formats": ("load_coefficients", "load_dictionary", "load_response"),
    "model.signal.response": ("Response",),
    "swap": ("read_voxels", "save_coefficients", "save_response"),
}


def __getattr__(name: str) -> Any:
    for module in (module for module, names in _HOMES.items() if name in names):
        return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
