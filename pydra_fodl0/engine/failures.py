"""The real cause of a failure, whichever process it happened in."""

import errno
import pickle
import re
import traceback
from contextlib import suppress
from pathlib import Path

from pydra_fodl0.errors import InputError

_RUN_ERROR = re.compile(r"^[\w.]*RunError: (.*)", re.MULTILINE)
_SYSTEM_ERROR = re.compile(r"^\w+Error: \[Errno (\d+)\] ([^:\n]*)(?:: .(.*).)?$", re.MULTILINE)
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
    cause = error if isinstance(error, InputError | OSError | MemoryError) else _trace(error, cache)
    if isinstance(cause, OSError) and cause.errno and not cause.filename:
        cause.filename = str(cache)  # a failed write names no file
    return cause


def _trace(error: Exception, cache: Path) -> Exception:
    for crash in cache.glob("python-*/_error.pklz"):
        with suppress(OSError, EOFError, pickle.UnpicklingError):  # cut short by a full disk
            return _rebuild(pickle.loads(crash.read_bytes())["error message"])
    return _recognise(str(error)) or error


def _rebuild(parts: list[str]) -> Exception:
    """From the parts of a formatted traceback, in which the exception follows the last frame."""
    last_frame = max(i for i, part in enumerate(parts) if part.startswith("  File "))
    final = parts[last_frame + 1].rstrip()
    kind, _, message = final.partition(": ")
    if kind == f"{InputError.__module__}.{InputError.__name__}":
        return InputError(message)
    if kind.endswith("MemoryError"):
        return MemoryError(message)
    if kind == "OSError":
        return _recognise(final) or RunError(f"A file could not be written or read: {message}.")
    return _recognise(final) or RunError("A task failed.\n" + "".join(parts).rstrip())


def _recognise(text: str) -> Exception | None:
    """A failure that is no fault in the program, from the text of a traceback."""
    if found := _SYSTEM_ERROR.search(text):
        return OSError(int(found[1]), found[2], found[3])
    found = _RUN_ERROR.search(text)
    return RunError(found[1]) if found else None
