"""Sums that do not depend on the order or grouping of their terms."""

from fractions import Fraction

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ucbms_jax.arrays import exact_sums
from ucbms_jax.arrays.running_sums import total

plus_copies = jax.jit(exact_sums.plus_copies)


@given(
    st.lists(st.tuples(st.integers(0, 40), st.floats(0.5, 4, width=32)), max_size=8),
    st.sampled_from([np.float64, np.float32]),
)
def test_sums_are_exact_in_any_grouping(groups, kind):
    with jax.enable_x64(kind is np.float64):
        sums, exact = exact_sums.none(), Fraction(0)
        for copies, numerator in groups:
            sample = kind(numerator) / kind(-3)
            sums = plus_copies(sums, copies, sample)
            exact += copies * Fraction(float(sample))
        assert total(sums) == kind(float(exact))
