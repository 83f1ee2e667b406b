"""BIDS file names: what an input's name says, and what its outputs are called."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

MODEL = "model-fodl0"
STUDY_RESPONSE = "study_response.json"
_IMAGE = ".nii.gz"


def parse_entities(name: str) -> dict[str, str]:
    """The key-value pairs of a file name, in order and as written (``run-01`` keeps its zero)."""
    pairs = (word.partition("-") for word in name.split("_")[:-1])
    return {key: value for key, _, value in pairs}


@dataclass(frozen=True)
class BidsScan:
    """A diffusion series of a data set, and the files that go with it."""

    root: Path
    dwi: Path
    """Under `root`, with symbolic links left as they are."""
    companions: tuple[Path, ...] = ()
    """The tables and brain masks whose names and places let them apply to this series."""

    @cached_property
    def entities(self) -> dict[str, str]:
        return parse_entities(self.dwi.name)

    @cached_property
    def folder(self) -> Path:
        """``sub-X/[ses-Y/]dwi``, in the input and in the output alike."""
        return self.dwi.parent.relative_to(self.root)

    @property
    def participant(self) -> str:
        return self.folder.parts[0]

    @property
    def session(self) -> str | None:
        return self.folder.parts[1] if len(self.folder.parts) == 3 else None

    @property
    def label(self) -> str:
        """The name without suffix and extension."""
        return self.dwi.name.rpartition("_")[0]

    @property
    def is_misplaced(self) -> bool:
        """Whether the name and the folders disagree on the participant or the session."""
        named = [f"{key}-{self.entities[key]}" for key in ("sub", "ses") if key in self.entities]
        return named != list(self.folder.parts[:-1])

    @property
    def name(self) -> str:
        """The label. That of a misplaced scan may be another's too, so it comes with its folder."""
        return (self.folder / self.label).as_posix() if self.is_misplaced else self.label

    def output_name(self, name: str) -> str:
        """The derivative's name for a file of ``fodl0 fit``, such as ``fod.nii.gz``.

        ``desc-preproc`` is dropped. Any other description stays, to tell the outputs apart. A map
        has the draft's order: ``model``, ``param``, ``res``, ``desc``. The draft knows none of the
        other files, which keep the names of every release; the record among them lists the rest.
        """
        words = [word for word in self.label.split("_") if not word.startswith("desc-")]
        description = self.entities.get("desc", "preproc")
        desc = [] if description == "preproc" else [f"desc-{description}"]
        if name == f"mask{_IMAGE}":
            return "_".join([*words, f"{desc[0]}Brain" if desc else "desc-brain", name])
        if not name.endswith(_IMAGE) or "/" in name:
            return "_".join([*words, MODEL, *desc, name])
        res = [word for word in words if word.startswith("res-")]
        param = f"param-{name.removesuffix(_IMAGE).replace('_', '')}"
        source = [word for word in words if word not in res]
        return "_".join([*source, MODEL, param, *res, *desc, f"dwimap{_IMAGE}"])
