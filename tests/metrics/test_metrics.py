import numpy as np
import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from torchmetrics import MetricCollection

from torch_wsar.metrics import EventF1, RepetitionError, SegmentIoU

TIMES = st.lists(st.integers(0, 30), min_size=1, max_size=10)


@given(TIMES, TIMES)
def test_events_are_matched_as_well_as_can_be(predicted, true):
    near = np.abs(np.subtract.outer(predicted, true)) <= 2
    matched = near[linear_sum_assignment(near, maximize=True)].sum()
    assert EventF1(2)(torch.tensor(predicted), torch.tensor(true)).item() == pytest.approx(
        2 * matched / (len(predicted) + len(true))
    )


def test_counts_and_intervals():
    counts = torch.tensor([10, 12, 7]), torch.tensor([10, 11, 10])
    assert (RepetitionError()(*counts).item(), RepetitionError(1)(*counts).item()) == pytest.approx(
        (4 / 3, 2 / 3)
    )
    assert SegmentIoU()(torch.tensor([[0.0, 4], [0, 1]]), torch.tensor([[2.0, 8], [5, 6]])).item() == 0.125


def _rank(rank, store):
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    events, counts = EventF1(0.5), RepetitionError()
    if rank == 0:
        events.update(torch.tensor([1.0, 5.0]), torch.tensor([1.2, 3.0]))
        counts.update(torch.tensor(3), torch.tensor(5))
    assert (events.compute(), counts.compute()) == (0.5, 2)
    dist.destroy_process_group()


@pytest.mark.slow
def test_a_rank_with_no_events_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.spawn(_rank, (tmp_path / "store",), nprocs=2)


def test_metrics_that_differ_in_a_setting_are_not_merged():
    """After the first update their sums agree, which is when a collection decides what to merge."""
    counts = MetricCollection({"error": RepetitionError(), "near": RepetitionError(1)})
    counts.update(torch.tensor([5]), torch.tensor([4]))
    counts.update(torch.tensor([15]), torch.tensor([5]))
    assert {name: value.item() for name, value in counts.compute().items()} == {"error": 5.5, "near": 0.5}
    events = MetricCollection({"strict": EventF1(0.1), "loose": EventF1(2.0)})
    events.update(torch.tensor([1.0]), torch.tensor([1.0]))
    events.update(torch.tensor([1.0]), torch.tensor([2.0]))
    assert {name: value.item() for name, value in events.compute().items()} == {"strict": 0.5, "loose": 1.0}
