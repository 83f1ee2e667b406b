"""The study's simulated scans."""

from dataclasses import dataclass, replace

import numpy as np

from pydra_fodl0.evaluation import signals
from pydra_fodl0.evaluation.phantoms import Phantom, bundle_phantom, simulate
from pydra_fodl0.evaluation.tissue import draw_voxels, shuffle_into_volume
from study.mrtrix import scratch
from study.records import ALL, Folders, Scan

RESPONSE_VOXELS = 300
_TRAINING_SEED = 5000  # added to a condition's seed


@dataclass(frozen=True)
class Kind:
    """One kind of voxel; see `draw_voxels`. `spread` is its fibres' dispersion in degrees."""

    name: str
    fractions: tuple[float, ...] = ()
    angles: tuple[float, float] = (90, 90)
    grey: float = 0.0
    csf: float = 0.0
    spread: float = 0.0


_CALIBRATION = {
    Kind("fibre", (1,)): RESPONSE_VOXELS,
    Kind("grey", grey=1.0): 50,
    Kind("csf", csf=1.0): 100,
}


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """How a volume is scanned; see `simulate`."""

    seed: int
    shells: tuple[tuple[int, int], ...] = ((2000, 30),)
    """Pairs of a b-value and its number of directions."""
    snr: float = 25.0
    gaussian: bool = False
    """Whether a fibre is a tensor rather than the paper's cylinder."""
    variation: float = 0.0
    diffusivity: float = 1.0
    bias: float = 1.0

    def options(self, spread: float) -> dict:
        """The arguments of `simulate`, for fibres dispersed by `spread` degrees."""
        kernel = signals.tensor() if self.gaussian else signals.cylinder
        return {
            "table": signals.shelled_table(dict(self.shells)),
            "kernel": signals.dispersed(kernel, spread) if spread else kernel,
            **{n: getattr(self, n) for n in ("seed", "snr", "variation", "diffusivity", "bias")},
        }


@dataclass(frozen=True, kw_only=True)
class Unrelated(Simulation):
    """`count` voxels of each kind, shuffled with unscored ones for the responses to come from."""

    kinds: tuple[Kind, ...]
    count: int
    training: bool = False
    """Whether to add a second, smaller scan to tune on."""

    def build(self, folders: Folders) -> dict[str, Scan]:
        """The condition's scans by name."""
        scans = {"scan": self._scan()}
        if self.training:
            other = replace(self, seed=self.seed + _TRAINING_SEED, count=self.count // 2)
            scans["training"] = other._scan()
        return scans

    def _scan(self) -> Scan:
        counts = dict.fromkeys(self.kinds, self.count) | _CALIBRATION
        drawn = [
            draw_voxels(
                count, kind.fractions, angles=kind.angles, grey=kind.grey, csf=kind.csf,
                seed=100 * self.seed + index,
            )
            for index, (kind, count) in enumerate(counts.items())
        ]  # fmt: skip
        tissue, labels = shuffle_into_volume(drawn, self.seed)
        places = {kind: labels == index for index, kind in enumerate(counts)}
        phantom = simulate(tissue, **self.options(spread=0))
        for kind, place in places.items():
            if kind.spread:
                phantom.data[place] = simulate(tissue, **self.options(kind.spread)).data[place]
        groups = {kind.name: places[kind] for kind in self.kinds}
        return _as_scan(phantom, groups, {kind.name: places[kind] for kind in _CALIBRATION})


@dataclass(frozen=True, kw_only=True)
class Bundles(Simulation):
    """Curved, sharp-edged bundles in grey matter, with a ventricle."""

    shape: tuple[int, int, int]
    tangled: bool = True
    """See `curved_bundles`."""
    spread: float = 0.0
    denoised: bool = False
    """Whether MRtrix's ``dwidenoise`` runs first."""

    def build(self, folders: Folders) -> dict[str, Scan]:
        """The condition's scans by name."""
        phantom = bundle_phantom(self.shape, tangled=self.tangled, **self.options(self.spread))
        if self.denoised:
            with scratch(phantom.affine) as mrtrix:
                mrtrix.run("dwidenoise", mrtrix.write("dwi.nii", phantom.data), "clean.nii")
                phantom = replace(phantom, data=mrtrix.read("clean.nii"))
        tissues = {"fibre": phantom.counts == 1, "grey": phantom.grey == 1, "csf": phantom.csf == 1}
        return {"scan": _as_scan(phantom, groups_by_count(phantom.counts), tissues)}


class UnshelledBundles(Bundles):
    """The same, with each direction at a b-value of its own."""

    def options(self, spread: float) -> dict:
        """The arguments of `simulate`."""
        count = sum(directions for _, directions in self.shells)
        return super().options(spread) | {"table": signals.unshelled_table(count)}


def groups_by_count(counts: np.ndarray) -> dict[str, np.ndarray]:
    """The voxels with each true number of fibres."""
    return {f"{n} true": counts == n for n in np.unique(counts)}


def _as_scan(phantom: Phantom, groups: dict, tissues: dict) -> Scan:
    groups = {ALL: np.any(list(groups.values()), axis=0), **groups}
    return Scan(
        phantom.data, phantom.bvals, phantom.bvecs, phantom.affine, groups, tissues,
        mask=phantom.mask, truth=phantom.truth, sigma=phantom.sigma,
    )  # fmt: skip
