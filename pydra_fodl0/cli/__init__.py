"""Private. The ``fodl0`` command. Nothing heavy is imported until a sub-command runs."""

import argparse
import re
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

from pydra_fodl0._version import __version__
from pydra_fodl0.cli import array, bids, compile, demo, evaluate, export, fit, pipelines, tracts
from pydra_fodl0.engine.failures import describe
from pydra_fodl0.errors import InputError
from pydra_fodl0.settings import EXPORTS

_LIST_ITEMS = {"--export": "|".join(EXPORTS), "--shells": r"[\d.]"}
_STOPS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


class _Stopped(KeyboardInterrupt):
    """A signal asked the command to stop."""

    def __init__(self, number: int) -> None:
        self.number = number


def main(argv: Sequence[str] | None = None) -> int:
    """Run a sub-command. The status is 2 for bad input, 3 from --strict, 1 for other failures."""
    words = _join_values(sys.argv[1:] if argv is None else argv)
    args = build_parser().parse_args(words, argparse.Namespace(began=time.time(), words=words))
    try:
        with _stoppable():
            return args.run(args)
    except _Stopped as stop:
        print(f"stopped by {signal.Signals(stop.number).name}", file=sys.stderr)
        return 128 + stop.number
    except Exception as error:
        print(f"error: {describe(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


def build_parser() -> argparse.ArgumentParser:
    """The parser of every sub-command."""
    parser = argparse.ArgumentParser(
        prog="fodl0", description="Find nerve-fibre directions in diffusion MRI."
    )
    parser.add_argument("--version", action="version", version=f"fodl0 {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (fit, export, tracts, bids, array, pipelines, demo, evaluate, compile):
        command.add_parser(subparsers)
    return parser


def _join_values(argv: Sequence[str]) -> list[str]:
    """Tie values to their flags where argparse would guess wrong.

    It would take the ``--time=5`` of ``--sbatch-args`` for an option of ours, and would let a list
    swallow the paths that follow it.
    """
    words: list[str] = []
    for word in argv:
        flag, tied, _ = words[-1].partition("=") if words else ("", "", "")
        is_item = flag in _LIST_ITEMS and re.fullmatch(f"({_LIST_ITEMS[flag]}|,)+", word)
        if is_item or (flag == "--sbatch-args" and not tied):
            words[-1] += f"{',' if tied else '='}{word}"
        else:
            words.append(word)
    return words


@contextmanager
def _stoppable() -> Iterator[None]:
    """Turn a request to stop into an exception, so that jobs and temporary folders are removed."""

    def stop(number: int, frame: FrameType | None) -> None:
        raise _Stopped(number)

    heeded = [number for number in _STOPS if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
