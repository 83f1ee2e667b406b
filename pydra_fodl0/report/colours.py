"""Colour scales. A colour is red, green and blue from 0 to 1."""

from dataclasses import dataclass

import numpy as np

HEAT = ("#140b34", "#6a176e", "#bc3754", "#f37819", "#fcf5a4")
WATER = ("#0b1630", "#17498c", "#2b93c9", "#8fdbe8", "#ffffff")
FOREST = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
DIVERGING = ("#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b")
GREYS = ("#000000", "#ffffff")
SHELLS = ("#0072b2", "#009e73", "#e69f00", "#d55e00")
COUNTS = ("#4a5160", "#56b4e9", "#f0c93a", "#e0622a", "#cc79a7", "#f3e3f0")
UNKNOWN = "#c3c8d1"


@dataclass(frozen=True)
class Scale:
    """Colours spread evenly from one value to another. Values beyond take the end's colour."""

    stops: tuple[str, ...]
    low: float
    high: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(...) values to (..., 3) colours."""
        knots = np.linspace(self.low, self.high, len(self.stops))
        channels = np.array([from_hex(stop) for stop in self.stops]).T
        return np.stack([np.interp(values, knots, channel) for channel in channels], axis=-1)


def from_hex(colour: str) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(colour[1:]), dtype=np.uint8) / 255


def to_hex(colour: np.ndarray) -> str:
    return "#" + to_bytes(colour).tobytes().hex()


def to_bytes(colours: np.ndarray) -> np.ndarray:
    return np.rint(255 * np.clip(colours, 0, 1)).astype(np.uint8)


def upper_level(values: np.ndarray, percentile: float = 98) -> float:
    """A positive top for a scale, to two digits, that a few extreme values cannot move."""
    sample = values[:: max(1, len(values) // 100_000)]
    sample = sample[np.isfinite(sample) & (sample > 0)]
    return float(f"{np.percentile(sample, percentile):.2g}") if len(sample) else 1.0
