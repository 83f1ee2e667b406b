"""The scalar maps that a fit has to show."""

from dataclasses import dataclass

import numpy as np

from pydra_fodl0.model.fit import VoxelFit
from pydra_fodl0.report import colours
from pydra_fodl0.report.colours import Scale, upper_level


@dataclass(frozen=True, eq=False)
class Map:
    """One value for each fitted voxel, and how to draw it."""

    name: str
    title: str
    caption: str
    values: np.ndarray
    """(n,). NaN where there is no value, which is left black."""
    scale: Scale


def maps_of(fit: VoxelFit, lost: np.ndarray) -> list[Map]:
    """The count of fibres, then each map that holds anything: not every method fills them all.

    `lost` is the share of each voxel's measurements that was left out.
    """
    result, peaks = fit.coefficients, fit.peaks
    fraction = Scale(colours.FOREST, 0, 1)
    count = Map(
        "count",
        "Fibre count",
        "One in the largest bundles, more where bundles cross, and none in fluid.",
        peaks.counts,
        Scale(colours.COUNTS, 0, len(colours.COUNTS) - 1),
    )
    maps: list[Map] = [count]

    def add(name: str, title: str, caption: str, values: np.ndarray, scale: Scale) -> None:
        if (values > 0).any():
            maps.append(Map(name, title, caption, values, scale))

    def add_angle(name: str, title: str, caption: str, angles: np.ndarray) -> None:
        first = np.where(peaks.counts > 0, angles[:, 0], np.nan)
        add(name, title, caption, first, Scale(colours.FOREST, 0, upper_level(first, 95)))

    caption = "The fractions of a voxel's fibres, added up."
    add("fibre", "Fibre fraction", caption, peaks.fractions.sum(axis=1), fraction)
    if peaks.densities is not None:
        caption = "A voxel's peaks together. Near 1 in dense white matter, with no drift across it."
        density = peaks.densities.sum(axis=1)
        add("density", "Fibre density", caption, density, Scale(colours.FOREST, 0, 1.5))
    caption = "Tissue with no direction that the data can support."
    add("grey", "Grey matter", caption, result.grey, fraction)
    caption = "The fraction of fluid: high in the ventricles and around the brain."
    add("csf", "CSF", caption, result.csf, Scale(colours.WATER, 0, 1))
    caption = "Near 1 where the model accounts for the whole signal."
    add("sum", "Sum of fractions", caption, result.total, Scale(colours.DIVERGING, 0.5, 1.5))
    caption = "NMSE. High where little signal is left, as in CSF. Stripes suggest motion."
    error = Scale(colours.HEAT, 0, upper_level(result.nmse, 95))
    add("nmse", "Fit error", caption, result.nmse, error)
    caption = "Half-angle of the first fibre's 95% cone, in degrees."
    add_angle("uncertainty", "Uncertainty", caption, peaks.cones)
    if peaks.dispersions is not None:
        caption = "The first fibre's spread about its axis, in degrees."
        add_angle("dispersion", "Dispersion", caption, peaks.dispersions)
    if fit.sigma is not None:
        caption = "Standard deviation, in the scan's units."
        noise = Scale(colours.HEAT, 0, 1.2 * upper_level(fit.sigma))
        add("sigma", "Noise level", caption, fit.sigma, noise)
    caption = "The share of each voxel's measurements that was missing or bad, and so left out."
    add("missing", "Left out", caption, lost, Scale(colours.HEAT, 0, upper_level(lost, 100)))
    return maps
