"""Every option and input file of a fit, described once. Imports no NumPy, for a quick ``--help``.

The flags, the fields of the tasks and interfaces, and their checks and help follow from this.
"""

import math
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, get_args, get_origin

from pydra_fodl0.errors import InputError

METHODS = ("refined", "l2l0", "l2l1", "l2l2")
REFINED = ("refined",)
FRAMES = ("fsl", "voxel", "world")
EXPORTS = ("mrtrix", "dipy", "fsl", "tractseg")

_SPARSE = ("refined", "l2l0", "l2l1")


@dataclass(frozen=True)
class Option:
    """The description of a setting or of an input file."""

    help: str
    group: str = "method"
    """Its heading in ``--help``."""
    methods: tuple[str, ...] = METHODS
    """Those that heed it. The others warn of it, and ignore it."""
    choices: tuple[str, ...] = ()
    span: tuple[float, float] = (0, math.inf)
    """The range of a number."""
    unset: str = ""
    """What happens without it, where the default value does not say."""
    flag: str = ""
    """If it does not follow from the name."""
    metavar: str = ""


def _option(default: Any, text: str, **details: Any) -> Any:
    return field(default=default, metadata={"option": Option(text, **details)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a fit. Values that make no sense raise `InputError`."""

    method: str = _option(
        "refined",
        "how to fit (l2l0 as in the paper, l2l1 and l2l2 as its baselines)",
        choices=METHODS,
    )
    k: int = _option(5, "bound on the fibres in a voxel", methods=("refined", "l2l0"), span=(1, 20))
    beta: float = _option(
        0.1,
        "weight of the l1 term, as a fraction of the weight that empties a voxel",
        methods=("l2l1",),
        span=(0, 1),
    )
    directions: int = _option(
        200, "directions in the dictionary, on the half sphere", methods=_SPARSE, span=(30, 5000)
    )
    lmax: int = _option(8, "highest harmonic degree of the FOD", group="outputs", span=(2, 16))
    fod_units: str = _option(
        "density",
        "what the FOD's lobes integrate to; with fractions, each peak has a lobe of fixed width",
        group="outputs",
        methods=REFINED,
        choices=("density", "fractions"),
    )
    sigma: float | None = _option(
        None, "noise level in the scan's units", methods=REFINED, unset="estimated"
    )
    noise_kind: str = _option(
        "auto",
        "the noise floor: none in real-valued or bias-corrected data, high in denoised magnitudes",
        methods=REFINED,
        choices=("auto", "magnitude", "real", "denoised"),
        unset="recognised",
    )
    spatial: bool = _option(True, "draw on neighbouring voxels", methods=REFINED)
    mend: bool = _option(
        True, "leave out bad volumes and measurements, and correct changes of gain"
    )
    shells: tuple[float, ...] | None = _option(
        None, "b-values of the shells to fit", group="gradient table", unset="all", metavar="B"
    )
    b0_threshold: float = _option(
        50.0, "largest b-value that counts as unweighted", group="gradient table", metavar="B"
    )
    bvec_frame: str = _option(
        "auto",
        "frame of the .bvec file",
        group="gradient table",
        choices=("auto", *FRAMES),
        unset="fsl, or voxel for QSIPrep's",
    )
    bvalue_scaling: str = _option(
        "auto",
        "whether to multiply each b-value by its vector's squared length",
        group="gradient table",
        choices=("auto", "yes", "no"),
        unset="if the lengths hold shells that the b-values do not",
    )
    chunk_size: int = _option(
        400_000, "most voxels in one task", group="running", span=(1, math.inf)
    )
    exports: tuple[str, ...] = _option(
        (),
        "other tools to write files for",
        group="outputs",
        choices=EXPORTS,
        flag="--export",
        unset="none",
    )
    report: bool = _option(True, "write the HTML report", group="outputs")

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if value is not None or setting.default is not None:
                object.__setattr__(self, setting.name, _checked(setting.name, value))
        if self.lmax % 2:
            raise InputError(f"lmax must be even, not {self.lmax}.")


SETTINGS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Settings)}
TYPES: dict[str, Any] = {f.name: f.type for f in fields(Settings)}
FILES = {
    "dwi": Option("the diffusion scan, as NIfTI, .mif or NRRD, or its folder", group=""),
    "bval": Option("b-values", group="files", unset="in or beside the scan"),
    "bvec": Option("directions, in FSL's form", group="files", unset="in or beside the scan"),
    "grad": Option("the table in MRtrix's form, instead of bval and bvec", group="files"),
    "mask": Option("voxels to fit", group="files", unset="an automatic brain mask"),
    "csf_mask": Option(
        "voxels of pure CSF", group="files", methods=_SPARSE, unset="the ventricles are found"
    ),
    "response": Option("a response.json, or MRtrix's text form", unset="estimated"),
    "sigma_map": Option(
        "image of the noise level, instead of sigma", group="", methods=REFINED, flag="--sigma"
    ),
}
OPTIONS = SETTINGS | FILES


def flag_of(name: str) -> str:
    """The command's flag for a setting or file. A switch that is on by default has ``--no-``."""
    prefix = "--no-" if getattr(Settings, name, None) is True else "--"
    return OPTIONS[name].flag or prefix + name.replace("_", "-")


def help_of(name: str) -> str:
    """What a setting or file means, with its choices and the methods that heed it."""
    option = OPTIONS[name]
    choices = f": {', '.join(option.choices)}" if option.choices else ""
    methods = f"; for {', '.join(option.methods)}" if option.methods != METHODS else ""
    return option.help + choices + methods


def type_of(name: str) -> tuple[type, bool]:
    """The plain type of a setting's value or of its items, and whether it has items."""
    kind = TYPES[name]
    kind = get_args(kind)[0] if type(None) in get_args(kind) else kind
    return (get_args(kind)[0], True) if get_origin(kind) is tuple else (kind, False)


def most_peaks(method: str, k: int) -> int:
    """How many peaks a voxel has room for in a method's outputs."""
    return 3 if method == "refined" else max(5, k)


def _checked(name: str, value: Any) -> Any:
    """A setting's value in its plain type."""
    kind, is_list = type_of(name)
    if not is_list:
        return _checked_item(name, value, kind)
    if kind is str:
        items = (value,) if isinstance(value, str) else value
        return tuple(sorted({_checked_item(name, item, kind) for item in items}))
    numbers = tuple(map(float, value))
    if not numbers or not all(0 <= number < math.inf for number in numbers):
        raise InputError(f"{name} must list b-values in s/mm², not {numbers}.")
    return numbers


def _checked_item(name: str, value: Any, kind: type) -> Any:
    choices, (low, high) = SETTINGS[name].choices, SETTINGS[name].span
    if choices and value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    if kind in (int, float):
        is_number = isinstance(value, Integral if kind is int else Real)
        if not (is_number and math.isfinite(value) and low <= value <= high):
            noun = "a whole number" if kind is int else "a number"
            span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
            raise InputError(f"{name} must be {noun} {span}, not {value!r}.")
    return kind(value)


DEFAULTS = Settings()
