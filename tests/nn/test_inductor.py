"""The default backend of torch.compile needs a C++ compiler and tens of seconds, so it gets one head."""

import pytest

from tests.nn.test_modules import check_compiled


@pytest.mark.slow
def test_a_head_compiles():
    check_compiled("bag", "inductor")
