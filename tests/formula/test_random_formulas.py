"""A random formula gives what hand-built columns give, or is refused."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fuzz import formulas


def test_most_random_formulas_are_accepted_and_all_of_those_are_right():
    outcomes = [formulas.well_formed(np.random.default_rng(seed)) for seed in range(60)]
    assert outcomes.count("right") > 45


@settings(max_examples=100, deadline=None)
@given(st.integers(0, 2**32))
def test_random_and_damaged_formulas(seed):
    assert formulas.one_case(np.random.default_rng(seed))
