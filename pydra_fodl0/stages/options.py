"""The files and options of a fit, and which of them each method uses."""

from collections.abc import Iterable
from dataclasses import asdict

from pydra_fodl0.errors import InputError
from pydra_fodl0.settings import DEFAULTS, Settings

INPUT_ROLES = ("dwi", "bval", "bvec", "grad", "mask", "csf_mask", "response", "sigma_map")

_USED_BY = {
    "k": ("refined", "l2l0"),
    "beta": ("l2l1",),
    "directions": ("refined", "l2l0", "l2l1"),
    "csf_mask": ("refined", "l2l0", "l2l1"),
    "sigma": ("refined",),
    "sigma_map": ("refined",),
    "spatial": ("refined",),
}
_FLAGS = {"csf_mask": "--csf-mask", "sigma_map": "--sigma", "spatial": "--no-spatial"}


def changed_options(settings: Settings) -> list[str]:
    """The names of the settings that are not at their default."""
    return [name for name, value in asdict(settings).items() if value != getattr(DEFAULTS, name)]


def check_options(method: str, given: Iterable[str]) -> None:
    """Refuse an option that the method would ignore: it was probably meant for another."""
    for name in given:
        if method not in _USED_BY.get(name, (method,)):
            flag = _FLAGS.get(name, f"--{name}")
            raise InputError(
                f"{flag} has no effect on the {method} method. "
                f"Leave it out, or choose {' or '.join(_USED_BY[name])}."
            )
