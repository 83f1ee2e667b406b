"""List the public interface of the ``pydra_fodl0`` that is imported, one fact a line.

After a release, print it into ``saved/<version>/interface.txt``.
"""

import argparse
import inspect
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

from pydra.utils import get_fields

import pydra_fodl0
from pydra_fodl0 import interfaces, tasks, workflow
from pydra_fodl0.cli import build_parser

SAVED = Path(__file__).parent / "saved"
MODULES = ["pydra.tasks.fodl0", *(m.__name__ for m in (pydra_fodl0, tasks, workflow, interfaces))]


def facts():
    for module in MODULES:
        yield from (f"{module} has {name}" for name in import_module(module).__all__)
    for name in pydra_fodl0.__all__:
        yield from _of_object(name, getattr(pydra_fodl0, name))
    yield from _of_object("init_fodl0_wf", interfaces.init_fodl0_wf)
    saved = pydra_fodl0.load_coefficients(SAVED / "out/coefficients.npz")
    for loaded in saved, saved.coefficients, pydra_fodl0.load_dictionary(SAVED / "dictionary.npz"):
        yield from (f"{type(loaded).__name__} has {n}" for n in dir(loaded) if n[0] != "_")
    for task in (workflow.Fit, *(getattr(tasks, name) for name in tasks.__all__)):
        yield from _of_task(f"task {task.__name__}", task)
    for name in tasks.__all__:
        yield from _of_interface(f"interface {name}", getattr(interfaces, name))
    for node in ("inputnode", "outputnode"):
        names = interfaces.init_fodl0_wf().get_node(node).inputs.get()
        yield from (f"{node} has {name}" for name in names)
    yield from _of_parser("fodl0", build_parser())


def _of_object(name, value):
    if inspect.isclass(value):
        members = {member for member in vars(value) if member[0] != "_"}
        members |= {field.name for field in fields(value)} if is_dataclass(value) else set()
        for member in members:
            yield f"{name} has {member}"
            if inspect.isfunction(method := getattr(value, member, None)):
                yield from _of_object(f"{name}.{member}", method)
    if callable(value) and value is not pydra_fodl0.InputError:
        for place, given in enumerate(inspect.signature(value).parameters.values()):
            yield from _of_input(name, given.name, given.default is given.empty, given.default)
            if given.kind is given.POSITIONAL_OR_KEYWORD:
                yield f"{name} takes {given.name} in place {place}"


def _of_task(name, task):
    for field in get_fields(task):
        if field.name not in ("function", "constructor"):
            default = ... if field.name == "code_version" else field.default
            yield from _of_input(name, field.name, field.mandatory, default)
    yield from (f"{name} gives {field.name}" for field in get_fields(task.Outputs))


def _of_interface(name, interface):
    spec = interface.input_spec()
    for field, default in spec.get().items():
        yield from _of_input(name, field, spec.trait(field).mandatory, default)
    yield from (f"{name} gives {field}" for field in interface.output_spec().get())


def _of_parser(name, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, child in action.choices.items():
                yield from _of_parser(f"{name} {command}", child)
            continue
        place = [
            a for a in parser._actions[: parser._actions.index(action)] if not a.option_strings
        ]
        for flag in action.option_strings or [f"argument {len(place)}"]:
            yield from _of_input(name, flag, action.required, ...)
            yield from (f"{name} takes {flag} {choice}" for choice in action.choices or ())


def _of_input(owner, name, is_required, default):
    yield f"{owner} takes {name}"
    if is_required:
        yield f"{owner} requires {name}"
    elif isinstance(default, bool | int | float | str | tuple):
        yield f"{owner} takes {name} = {default!r}"


if __name__ == "__main__":
    print("\n".join(sorted(set(facts()))))
