"""How a stage becomes an interface whose cached results can be believed."""

import hashlib
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)
from threadpoolctl import threadpool_limits

from pydra_fodl0.interfaces.fields import input_trait, output_trait
from pydra_fodl0.provenance import code_version
from pydra_fodl0.stages.fields import by_public_name
from pydra_fodl0.stages.identity import identify
from pydra_fodl0.stages.plan import ALL_STAGES
from pydra_fodl0.stages.stage import Stage


class _Inputs(BaseInterfaceInputSpec):
    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Add what Nipype misses: our code, folders, files that kept their time, found tables."""
        listed, digest = super().get_hashval(hash_method)
        given = {name: _as_paths(value) for name, value in self.get_traitsfree().items()}
        given.pop("num_threads", None)
        contents = [code_version(), identify(given)]
        digest = hashlib.sha256(repr([digest, contents]).encode()).hexdigest()[:32]
        return [*listed, ("contents", digest)], digest


class _Interface(SimpleInterface):
    stage: Stage
    fields: dict[str, str]
    """From the name of each input to that of its field."""

    def _run_interface(self, runtime: Any) -> Any:
        values = {name: value for name, value in self.inputs.get().items() if isdefined(value)}
        given = {own: values[public] for public, own in self.fields.items() if public in values}
        threads = values.get("num_threads", 1)
        with threadpool_limits(1, user_api="blas"):  # or it would take cores that it did not claim
            made = self.stage.run(given, folder=Path(runtime.cwd), threads=threads)
        outputs = by_public_name(made).items()
        self._results = {p: _plain(made[own]) for p, own in outputs if made[own] is not None}
        return runtime


def define_interface(stage: Stage, module: str, *, by_role: bool = False) -> Any:
    """The interface class of a stage, which pickle will look for in `module`."""

    def define(name: str, base: type, members: dict[str, Any]) -> type:
        place = {"__module__": module, "__qualname__": name}
        return type(base)(name.replace(".", "_"), (base,), members | place)

    defaults = stage.inputs(by_role=by_role)
    fields = by_public_name(defaults)
    inputs = {public: input_trait(own, defaults[own]) for public, own in fields.items()}
    if stage.takes("threads"):  # Nipype's schedulers count cores by this name
        inputs["num_threads"] = traits.Range(
            low=1, value=1, usedefault=True, nohash=True, desc="threads; no result depends on them"
        )
    outputs = {public: output_trait(own) for public, own in by_public_name(stage.outputs).items()}
    members = {
        "__doc__": stage.help,
        "stage": stage,
        "fields": fields,
        "input_spec": define(f"{stage.task}.input_spec", _Inputs, inputs),
        "output_spec": define(f"{stage.task}.output_spec", TraitedSpec, outputs),
    }
    return define(stage.task, _Interface, members)


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _as_paths(value: Any) -> Any:
    """Nipype's paths are strings, which `input_trait` has made absolute."""
    if isinstance(value, list):
        return [_as_paths(item) for item in value]
    return Path(value) if isinstance(value, str) and Path(value).is_absolute() else value


INTERFACES = {s.task: define_interface(s, "pydra_fodl0.interfaces") for s in ALL_STAGES.values()}
