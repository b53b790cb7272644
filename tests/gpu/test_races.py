"""The watch on the interpreter sees the faults that it is there for."""

import pytest
import torch

from tests.gpu import calls
from tests.gpu.conftest import INTERPRETING
from tests.gpu.test_kernels import made

pytestmark = pytest.mark.skipif(not INTERPRETING, reason="only the interpreter is watched")


def test_a_missing_barrier(device, monkeypatch):
    monkeypatch.setattr("tests.gpu.races.Watch.barrier", lambda watch: None)
    with pytest.raises(Exception, match="no barrier between"):
        calls.answers(*made((calls.sparse, 3, 3, 6), device))


@pytest.mark.parametrize(
    ("places", "programs", "fault"),
    [([0, 1], 2, "Two programs share"), ([1, 1], 1, "one address twice"), ([1, 2], 1, "out of bounds")],
)
def test_a_stray_store(places, programs, fault, device):
    from tests.gpu.stray import store_at

    with pytest.raises(Exception, match=fault):
        store_at[(programs,)](torch.zeros(2), torch.tensor(places))
