"""Connected parts, against SciPy."""

import numpy as np
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st

from pydra_fodl0.quality.parts import connected_parts


@given(st.tuples(*[st.integers(1, 12)] * 3), st.sampled_from([0, 0.2, 0.35, 0.6, 1]))
def test_parts_are_scipys(shape, share):
    mask = np.random.default_rng(shape).random(shape) < share
    labels, sizes = connected_parts(mask)
    expected = scipy.ndimage.label(mask)[0]
    np.testing.assert_array_equal(labels, expected)
    np.testing.assert_array_equal(sizes, np.bincount(expected[mask], minlength=1))
