from dataclasses import replace

import numpy as np
import pytest

from study import slips
from study.planting import Series


@pytest.fixture(scope="session")
def head(data):
    """A whole raw brain of 20 directions, with its mask."""
    series = Series.load(data / "rescans/20dir/scan0.bval")
    return replace(series, brain=slips.check(series)[0].mask)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def checked():
    """Gives a series' voxels, its findings by code, and its notes."""

    def check(series):
        voxels, notes = slips.check(series, series.brain)
        assert notes["findings"] or all(check["passed"] for check in notes["checks"])
        return voxels, {found["code"]: found for found in notes["findings"]}, notes

    return check
