"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import sys
import threading
from contextlib import suppress
from pathlib import Path

from pydra_fodl0.stages.plan import STAGES
from pydra_fodl0.tasks import journal

_DOING = {name: stage.doing for name, stage in STAGES.items() if stage.doing}
_DOING["compile"] = "compiling (first run only)"


def say(label: str, text: str) -> None:
    """Print one line. A closed pipe or a full log is no reason to stop a fit."""
    with suppress(OSError):
        sys.stderr.write(f"{label}: {text}\n" if label else f"{text}\n")
        sys.stderr.flush()


class Progress:
    """Follows one scan's journal on a thread, until it is closed."""

    def __init__(self, cache: Path, label: str, *, beside: int) -> None:
        """With other scans `beside` it there is no room for a bar, and it looks less often."""
        self._cache, self._pause = cache, 0.2 * (1 + beside)
        self._view = _Bar(label) if sys.stderr.isatty() and not beside else _Lines(label)
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._update()
        self._view.close()

    def _follow(self) -> None:
        while not self._closed.wait(self._pause):
            self._update()

    def _update(self) -> None:
        entries = journal.read(self._cache)
        stages = [entry.stage for entry in entries if entry.stage in _DOING]
        stages += ["compile"] if any(entry.is_compiling for entry in entries) else []
        self._view.show(list(dict.fromkeys(stages)), _percent_fitted(entries))


class _Lines:
    """A line for each stage, and for each further tenth of the voxels."""

    def __init__(self, label: str) -> None:
        self._label, self._tenths = label, 0
        self._shown: set[str] = set()

    def show(self, stages: list[str], percent: int) -> None:
        for stage in stages:
            if stage not in self._shown:
                self._shown.add(stage)
                say(self._label, _DOING[stage])
            if stage == "reconstruct" and percent // 10 > self._tenths:
                self._tenths = percent // 10
                say(self._label, f"{_DOING[stage]}: {percent}%")

    def close(self) -> None:
        """Lines stay."""


class _Bar:
    """The share of voxels fitted, beside the present stage."""

    def __init__(self, label: str) -> None:
        from tqdm import tqdm

        self._prefix = f"{label}: " if label else ""
        layout = "{desc:<26} {percentage:3.0f}%|{bar}| {elapsed}"
        self._bar = tqdm(total=100, bar_format=layout, leave=False, dynamic_ncols=True)

    def show(self, stages: list[str], percent: int) -> None:
        self._bar.n = percent
        self._bar.set_description_str(self._prefix + (_DOING[stages[-1]] if stages else "waiting"))

    def close(self) -> None:
        self._bar.close()


def _percent_fitted(entries: list[journal.Entry]) -> int:
    """Chunks before the first that ran were in the cache."""
    chunks = [entry for entry in entries if entry.total]
    if not chunks:
        return 0
    done = min(chunk.first for chunk in chunks) + sum(chunk.done for chunk in chunks)
    return min(100, 100 * done // chunks[0].total)
