"""The real cause of a failure, whichever process it happened in."""

import errno
import pickle
import re
import traceback
from contextlib import suppress
from pathlib import Path

from pydra_fodl0.errors import InputError

_PLAIN = re.compile(r"^(?:[\w.]*RunError|OSError|PermissionError): (.*)", re.MULTILINE)
_MEMORY = "There was not enough memory. Ask for more, or use a mask or a smaller --nprocs."


class RunError(RuntimeError):
    """A run failed, and not because of its input. The message says why."""


def describe(error: BaseException) -> str:
    """A failure as a message. Only a fault in the program gets a traceback."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"{error}. Free some space, then run the same command again."
    if isinstance(error, InputError | RunError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return _MEMORY
    return "".join(traceback.format_exception(error)).rstrip()


def real_cause(error: Exception, cache: Path) -> Exception:
    """What lies behind the error of a submission. Most workers pass on only its text."""
    if isinstance(error, InputError | OSError | MemoryError):
        return error
    for crash in cache.glob("python-*/_error.pklz"):
        with suppress(OSError, EOFError, pickle.UnpicklingError):  # cut short by a full disk
            return _rebuild(pickle.loads(crash.read_bytes())["error message"])
    if plain := _PLAIN.search(str(error)):
        return RunError(plain[1])
    return error


def _rebuild(parts: list[str]) -> Exception:
    """From the parts of a formatted traceback, in which the exception follows the last frame."""
    last_frame = max(i for i, part in enumerate(parts) if part.startswith("  File "))
    final = parts[last_frame + 1].rstrip()
    kind, _, message = final.partition(": ")
    if kind == f"{InputError.__module__}.{InputError.__name__}":
        return InputError(message)
    if kind.endswith("MemoryError"):
        return MemoryError(message)
    return RunError(message if _PLAIN.match(final) else "A task failed.\n" + "".join(parts))
