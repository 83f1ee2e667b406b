"""What tasks take from the environment, because no result depends on it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from pydra_fodl0.errors import InputError
from pydra_fodl0.model.threads import available_cores

THREADS_VARIABLE = "FODL0_THREADS"


def threads() -> int:
    """The threads a task may use. No result depends on them, so they are no input."""
    value = os.environ.get(THREADS_VARIABLE, "")
    if value and not (value.isdecimal() and int(value)):
        raise InputError(f"{THREADS_VARIABLE} must be a whole number above 0, not {value!r}.")
    return int(value) if value else available_cores()


@contextmanager
def environment(**values: str) -> Iterator[None]:
    """Set environment variables for a while."""
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            del os.environ[name]
        os.environ.update(before)
