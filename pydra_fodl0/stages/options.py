"""Which options and files a method heeds."""

from collections.abc import Iterable
from dataclasses import replace

from pydra_fodl0.findings import INFO, Finding
from pydra_fodl0.settings import DEFAULTS, OPTIONS, SETTINGS, Settings, flag_of


def uses(method: str, name: str) -> bool:
    """Whether a method heeds a setting or an input file."""
    return method in OPTIONS[name].methods


def without_ignored(settings: Settings) -> Settings:
    """The settings, with those that their method ignores back at their defaults."""
    ignored = [name for name in SETTINGS if not uses(settings.method, name)]
    return replace(settings, **{name: getattr(DEFAULTS, name) for name in ignored})


def option_warnings(settings: Settings, given: Iterable[str] = ()) -> list[str]:
    """A warning for each option that the method ignores, if it was changed or is among `given`."""
    changed = [name for name, value in vars(settings).items() if value != getattr(DEFAULTS, name)]
    named = {*given, *changed}
    return [
        Finding(
            "option-ignored",
            INFO,
            f"{flag_of(name)} has no effect on the {settings.method} method, and was ignored. "
            f"It is for {' and '.join(option.methods)}.",
        )
        for name, option in OPTIONS.items()
        if name in named and not uses(settings.method, name)
    ]
