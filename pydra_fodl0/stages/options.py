"""The files and options of a fit, and which of them each method uses."""

from collections.abc import Iterable
from dataclasses import replace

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


def uses(method: str, name: str) -> bool:
    """Whether a method heeds a setting or an input file."""
    return method in _USED_BY.get(name, (method,))


def without_ignored(settings: Settings) -> Settings:
    """The settings, with those that their method ignores back at their defaults."""
    ignored = [name for name in vars(settings) if not uses(settings.method, name)]
    return replace(settings, **{name: getattr(DEFAULTS, name) for name in ignored})


def option_warnings(settings: Settings, given: Iterable[str] = ()) -> list[str]:
    """A warning for each option that the method ignores, if it was changed or is among `given`."""
    changed = [name for name, value in vars(settings).items() if value != getattr(DEFAULTS, name)]
    named = {*given, *changed}
    return [
        f"{_FLAGS.get(name, f'--{name}')} has no effect on the {settings.method} method, and was "
        f"ignored. It is for {' and '.join(methods)}."
        for name, methods in _USED_BY.items()
        if name in named and settings.method not in methods
    ]
