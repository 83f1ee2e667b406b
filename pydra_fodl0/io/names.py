"""What a fit writes: the names of its outputs, and what each image holds."""

from pydra_fodl0.settings import Settings, most_peaks

RECORD = "fit.json"
IMAGES = {
    "fod": "Fibre orientation distribution",
    "peaks": "Fibre directions, largest first; each vector's length is its volume fraction",
    "count": "Number of fibres",
    "csf": "Volume fraction of CSF",
    "sum": "Sum of all volume fractions",
    "nmse": "Squared error of the fit over the squared signal",
    "mask": "The fitted voxels",
    "response_voxels": "Voxels from which the single-fibre response was estimated",
    "csf_voxels": "Voxels from which the diffusivity of CSF was estimated",
}
REFINED_IMAGES = {
    "grey": "Volume fraction of grey matter",
    "uncertainty": "Half-angle of each peak's 95% cone, in degrees",
    "sigma": "Standard deviation of the noise, in the units of the scan",
}


def images_of(method: str) -> dict[str, str]:
    """The images that a method gives."""
    return IMAGES | (REFINED_IMAGES if method == "refined" else {})


def file_names(settings: Settings) -> list[str]:
    """Every file of a result, relative to its folder."""
    names = [RECORD, "response.json", "coefficients.npz"]
    names += [f"{name}.nii.gz" for name in images_of(settings.method)]
    names += [f"{tool}/{name}" for tool in settings.exports for name in _exported(tool, settings)]
    return names + (["report.html"] if settings.report else [])


def _exported(tool: str, settings: Settings) -> list[str]:
    is_refined = settings.method == "refined"
    if tool == "mrtrix":
        fixels = ["index", "directions", "fraction", *(["uncertainty"] if is_refined else [])]
        return ["response.txt", "response_csd.txt", *(f"fixels/{name}.nii" for name in fixels)]
    if tool == "fsl":
        places = range(1, 1 + most_peaks(settings.method, settings.k))
        return [f"{name}.nii.gz" for n in places for name in (f"dyads{n}", f"mean_f{n}samples")]
    return ["peaks.pam5", "sh.nii.gz"]
