"""The trait of each field that a stage takes or gives."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, Tuple, traits

from pydra_fodl0.settings import SETTINGS, Settings, type_of
from pydra_fodl0.stages.fields import FIELDS, PATH_KINDS
from pydra_fodl0.stages.stage import REQUIRED


class _InputPath(File):
    """Absolute, with links kept, as tables lie beside the link. The reader checks the rest."""

    def validate(self, owner: Any, name: str, value: Any, return_pathlike: bool = False) -> str:
        return str(Path(super().validate(owner, name, value)).absolute())


_SCALARS = {str: traits.Str, int: traits.Int, float: traits.Float, bool: traits.Bool}
# The class of the trait for a kind of field, and its arguments.
_SHARED: dict[Any, tuple] = {
    bool: (traits.Bool,),
    dict: (traits.Dict,),
    Settings: (traits.Instance, Settings),
    tuple[str, ...]: (traits.CList,),
    tuple[int, int]: (Tuple, traits.Int, traits.Int),
    list[tuple[int, int]]: (traits.List, Tuple(traits.Int, traits.Int)),
}
_INPUTS = dict.fromkeys(PATH_KINDS, (_InputPath,)) | _SHARED
_INPUTS |= dict.fromkeys(["files", "folders"], (traits.List, _InputPath))


def input_trait(name: str, default: Any) -> Any:
    """The trait of a stage's parameter. One whose default is None or empty stays undefined."""
    metadata = {"desc": FIELDS[name].help} | ({"mandatory": True} if default is REQUIRED else {})
    if name not in SETTINGS:
        trait, *arguments = _INPUTS[FIELDS[name].kind]
        return trait(*arguments, **metadata)
    kind, is_list = type_of(name)
    trait = traits.CList if is_list else _SCALARS[kind]
    if default in (REQUIRED, None, ()):
        return trait(**metadata)
    return trait(default, usedefault=True, **metadata)


def output_trait(name: str) -> Any:
    """The trait of something a stage returns."""
    field = FIELDS[name]
    if field.kind in ("store", "folder"):
        return Directory(exists=True, desc=field.help)
    if field.kind == "folders":
        return traits.List(Directory(exists=True), desc=field.help)
    trait, *arguments = _SHARED.get(field.kind, (File,))
    return trait(*arguments, desc=field.help)
