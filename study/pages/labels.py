"""How methods, scores and scans are named in tables and figures."""

from study.records import BEST, OURS

_METHODS = {
    OURS: "`fodl0`",
    "l2l0-k3": "L2L0, k=3",
    "l2l0-k5": "L2L0, k=5",
    "l2l1": "L2L1, beta 0.1",
    "l2l1-tuned": "L2L1, tuned",
    "l2l2": "L2L2",
    "csd": "CSD",
    "msmt": "MSMT-CSD",
    "ss3t": "SS3T-CSD",
    "denoised-csd": "denoised CSD",
    "csd-lmax4": "CSD at lmax 4",
    "rumba": "RUMBA-SD",
    "rumba-tv": "RUMBA-SD with TV",
}
SCORES = {
    "pd": "Pd (%)",
    "n_plus": "n+",
    "n_minus": "n-",
    "angular_error": "Angular error (°)",
    "success": "Success rate (%)",
    "total": "Sum of fractions",
    "nmse": "NMSE",
}
_SCANS = {
    "brain_lps": "Brain A",
    "brain_sagittal": "Brain B",
    "brain_12dir": "Brain C",
    "brain_64dir": "Brain D",
    "multishell_oblique": "Crop E",
    "multishell_ventricle": "Crop F",
    "slices_8shell": "Slices G",
    "20dir": "Rescans, 20 directions",
    "12dir": "Rescans, 12 directions",
}


def method(name: str) -> str:
    """A method's name in the manual."""
    plain = name.removesuffix(BEST)
    return _METHODS.get(plain, plain) + ", best" * (plain != name)


def condition(name: str) -> str:
    """A condition's name, with its scan as the manual lists it."""
    for folder, label in _SCANS.items():
        name = name.replace(folder, label)
    return name
