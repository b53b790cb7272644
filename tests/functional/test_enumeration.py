"""Every structure against a list of its labellings, at drawn sizes.

It is apart from the rest of the contract, which the GPU's tests run without Hypothesis.
"""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.functional.cases import CASES
from tests.functional.test_contract import check_against_enumeration, tracked


@pytest.mark.parametrize("case", CASES, ids=repr)
@pytest.mark.parametrize("scale", [0.1, 1, 30, 1e4])
@settings(max_examples=3)
@given(
    lengths=st.lists(st.integers(1, 4), max_size=2),
    forbidden=st.sampled_from([0.15, 0.0]),
    seed=st.integers(0, 999),
)
def test_matches_enumeration(case, scale, lengths, forbidden, seed):
    lengths = [4, *lengths]
    check_against_enumeration(case, tracked(case.scores(len(lengths), 4, scale, forbidden, seed)), lengths)
