"""Running a pipeline's steps, so that the same command resumes after a failure."""

import hashlib
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydra_fodl0._version import __version__
from pydra_fodl0.engine import folders
from pydra_fodl0.engine.failures import RunError
from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.errors import InputError
from pydra_fodl0.provenance import file_digest

_WORK = "fodl0-steps"
_TERMINAL_CODES = re.compile(r"\x1b\[[\d;?]*[a-zA-Z]")


@dataclass(frozen=True)
class Step:
    """The folder in which a step writes its files."""

    folder: Path
    nprocs: int | None

    def run(self, *words: object, verbosity: str = "-quiet", seconds: float | None = None) -> str:
        """Run an MRtrix command here, for at most so many `seconds`, and return its messages."""
        threads = ["-nthreads", str(self.nprocs if self.nprocs > 1 else 0)] if self.nprocs else []
        with subprocess.Popen(
            [*map(str, words), *threads, verbosity],
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,  # so that a script can be ended with its children
        ) as process:
            try:
                said = process.communicate(timeout=seconds)[0].decode(errors="replace")
            except BaseException:
                with suppress(ProcessLookupError, AttributeError):  # Windows has no groups
                    os.killpg(process.pid, signal.SIGKILL)
                process.kill()
                raise
        said = _TERMINAL_CODES.sub("", said)
        if process.returncode:
            lines = [line for line in said.splitlines() if line.strip() and "[INFO]" not in line]
            raise RunError("\n".join([f"{words[0]} failed ({process.returncode}):", *lines[-12:]]))
        return said


@dataclass(frozen=True)
class Work:
    """A folder of finished steps, each named by a digest of all that it was made from."""

    folder: Path
    nprocs: int | None

    def __call__(self, title: str, function: Callable[..., object], *arguments: Any) -> Path:
        """The folder that ``function(step, *arguments)`` fills, unless it has done so before."""
        made_from = repr((__version__, self._identify(arguments))).encode()
        done = self.folder / f"{function.__name__}-{hashlib.sha256(made_from).hexdigest()[:16]}"
        say("", f"{title}{': done before' if done.exists() else ''}")
        if not done.exists():
            function(step := self.scratch(), *arguments)
            step.folder.rename(done)
        return done

    def scratch(self) -> Step:
        """An empty folder, until the next call."""
        shutil.rmtree(partial := self.folder / "partial", ignore_errors=True)
        partial.mkdir()
        return Step(partial, self.nprocs)

    def publish(self, files: Mapping[str, Path], out: Path) -> None:
        """Copy files and folders to their names in `out`. None is seen there half written."""
        out.mkdir(parents=True, exist_ok=True)
        for name, source in files.items():
            partial = out / f".{name}.partial"
            if source.is_dir():
                shutil.rmtree(partial, ignore_errors=True)
                shutil.copytree(source, partial)
                shutil.rmtree(out / name, ignore_errors=True)
            else:
                shutil.copyfile(source, partial)
            partial.replace(out / name)

    def _identify(self, value: Any) -> Any:
        """A step's file is known by its name, and any other by its contents."""
        if isinstance(value, Path):
            is_made = value.is_relative_to(self.folder)
            return str(value.relative_to(self.folder)) if is_made else file_digest(value)
        if isinstance(value, Mapping):
            value = list(value.items())
        return [*map(self._identify, value)] if isinstance(value, list | tuple) else value


@contextmanager
def working(out: Path, work_dir: Path | None, nprocs: int | None) -> Iterator[Work]:
    """The steps stay after a failure, and in a `work_dir` of the user's also after success."""
    folder = (work_dir or out).absolute() / _WORK
    with (
        folders.claim(out / f".{_WORK}", shown=out, advice="write elsewhere"),
        folders.claim(folder, shown=work_dir or out, advice="choose another folder with -w"),
    ):
        try:
            yield Work(folder, nprocs)
        except RunError as error:
            raise RunError(
                f"{error}\nThe finished steps are kept in {folder}. Remove the cause and run the "
                "command again: it resumes there."
            ) from None
        finally:
            shutil.rmtree(folder / "partial", ignore_errors=True)
        if not work_dir:
            folders.clear(folder)


def check_ready(programs: Iterable[str], results: Iterable[Path], *, overwrite: bool) -> None:
    """Refuse to start without MRtrix's programs, or where a result would replace a file."""
    if absent := [name for name in programs if not shutil.which(name)]:
        raise InputError(f"This needs MRtrix 3, but {absent[0]} is not on the PATH. Install it.")
    if not overwrite and (taken := [path for path in results if os.path.lexists(path)]):
        raise InputError(f"{taken[0]} exists. Pass --overwrite to replace it, or write elsewhere.")
