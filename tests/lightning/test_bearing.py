import torch

from torch_wsar.lightning.encoding import Frames
from torch_wsar.lightning.timeline.targets import Seen, bearing
from torch_wsar.nn import TimelineHead, TimelineLabels


def test_a_taps_bearing_fades_as_a_two_state_chain_forgets():
    """Beside a tap, the second sequence has a bag, and the third has no label."""
    head, count = TimelineHead(1, 1, durations=10.0, stages=1), 201
    labels = TimelineLabels(
        named=torch.tensor([[-1], [1], [-1]]),
        taps=torch.tensor([[100.5], [100.5], [torch.nan]]),
        tap_labels=torch.zeros(3, 1, dtype=torch.long),
    )
    frames = Frames(
        torch.zeros(3, count, 2), torch.full((3,), count), torch.ones(3, count, dtype=torch.bool), 1
    )
    with torch.no_grad():
        found = bearing(head, Seen(frames, labels, 1.0, 0.0, lambda labels, *_: labels))
        moves = head.structure(frames.values[:1], step=1.0).dense_chain()[1].exp()
    second_eigenvalue = moves.trace() - 1
    wanted = second_eigenvalue ** (torch.arange(count) - 100).abs()
    torch.testing.assert_close(found[0], wanted.to(found), atol=1e-3, rtol=0)
    assert found[1:].eq(1).all()
