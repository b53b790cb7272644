"""Triton's kernels against the host's, at sizes that need padding and several tiles."""

import math

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from tests.gpu import calls
from tests.gpu.conftest import INTERPRETING, refuse_the_host
from torch_wsar import functional as F

SMALL = [
    (calls.chain, 5, 5),
    (calls.cycle, 9, 5),
    (calls.cycle, 3, 1),
    (calls.sparse, 4, 7, 25),
    (calls.transcript, 9, 3),
    (calls.counts, 4, 17),
    (calls.bag, 3, 9),
    (calls.segments, 6, 3, 3),
    (calls.timestamps, 5, 3, 33),
    (calls.bouts, 6, 5, 2),
    (calls.bouts, 8, 4, 1, False),
]
LARGE = [
    (calls.chain, 500, 64),
    (calls.chain, 500, 16),
    (calls.cycle, 500, 1000),
    (calls.sparse, 300, 1000, 3000),
    (calls.sparse, 300, 30, 900),
    (calls.transcript, 600, 250),
    (calls.counts, 200, 20),
    (calls.counts, 700, 2),
    (calls.bag, 600, 8),
    (calls.segments, 400, 8, 100),
    (calls.segments, 700, 2, 500),
    (calls.timestamps, 100, 4, 50),
    (calls.timestamps, 40, 2, 5, True),
    (calls.bouts, 200, 20, 3),
    (calls.bouts, 200, 4, 3, False),
]


def name_of(call):
    return "-".join([call[0].__name__, *map(str, call[1:])])


every_call = pytest.mark.parametrize("call", SMALL if INTERPRETING else SMALL + LARGE, ids=name_of)


def made(call, device, dtype=torch.float64):
    return call[0](torch.zeros(0, dtype=dtype, device=device), *call[1:])


@every_call
def test_agrees_with_the_host(call, device, against_the_host):
    found, expected = against_the_host(lambda device: calls.answers(*made(call, device)))
    assert expected[0].isfinite().all()
    assert {leaf.device.type for leaf in tree_leaves(found)} == {device.type}
    assert_close(found, expected, rtol=1e-9, atol=1e-9, check_device=False)


@every_call
def test_a_rerun_gives_the_same_bits_in_float32(call, device, monkeypatch):
    if INTERPRETING:
        pytest.skip("the interpreter has one thread; test_compilation looks for atomics")
    refuse_the_host(monkeypatch)
    torch.use_deterministic_algorithms(False)
    scores, build = made(call, device, torch.float32)
    first = calls.answers(scores, build)
    for _ in range(5):
        assert_close(calls.answers(scores, build), first, rtol=0, atol=0)


def test_rows_agree_with_the_host(against_the_host):
    def answers(device):
        shapes = (2, 4, 3), (3, 3), 3, 6
        x, moves, logits, steps = (torch.randn(shape).to(device).requires_grad_() for shape in shapes)
        edges, counted = F.cycle_edges(3, device), torch.arange(6, device=device) == 5
        lengths, closed = torch.tensor([4, 2], device=device), torch.tensor([0, -math.inf, 0], device=device)
        rows = [
            F.count_log_partition(x, moves, logits, lengths=lengths),
            F.repetition_log_partition(x, edges, steps, counted, 2, initial=closed, lengths=lengths),
        ]
        weights = [torch.randn(row.shape).to(device) for row in rows]
        return rows, torch.autograd.grad(rows, [x, moves, logits, steps], weights)

    assert_close(*against_the_host(answers), check_device=False)


@pytest.mark.parametrize("call", [(calls.counts, 4, 2), (calls.timestamps, 5, 2, 2, True)], ids=name_of)
def test_every_part_of_the_best_labelling(call, against_the_host):
    def best(device):
        scores, build = made(call, device)
        structure = build(*scores)
        return structure.best_labelling() if call[0] is calls.counts else structure.best_segmentation()

    assert_close(*against_the_host(best), check_device=False)


@pytest.mark.parametrize(
    "call", [(calls.chain, 4, 3), (calls.sparse, 3, 7, 25), (calls.segments, 4, 2, 2)], ids=name_of
)
def test_of_equal_paths_one_is_taken(call, device, monkeypatch):
    from torch_wsar.functional import gpu

    marked = []
    for module in (gpu.chains, gpu.segments):
        monkeypatch.setattr(module, "path_of", lambda chosen: marked.append(chosen) or chosen[None])
    scores, build = made(call, device)
    build(*map(torch.zeros_like, scores)).best_path()
    assert marked[0][0].max(1).values.tolist() == marked[0][0].sum(1).tolist() == [1] * call[1]


def test_no_path_is_lost_however_far_behind(device, monkeypatch):
    """Two rings that never meet: the one that trails by 3e7 nats is the only one left at the end."""
    refuse_the_host(monkeypatch)
    apart = torch.block_diag(torch.ones(2, 2), torch.ones(2, 2)).log().to(device)
    emissions = torch.randn(1, 6, 4, device=device)
    alone = emissions[..., 2:].softmax(2)
    emissions[0, :3, :2], emissions[0, 5, :2] = 1e7, -math.inf
    assert_close(F.Chain(emissions, apart).marginals()[..., 2:], alone, rtol=0, atol=1e-6)


def test_a_mask_spoils_no_later_segment(device, monkeypatch):
    refuse_the_host(monkeypatch)
    scores, build = made((calls.segments, 4, 2, 3), device)
    marginals = []
    for mask in (-9e11, -math.inf):
        scores[0].data[:, 0, 1] = mask
        marginals.append(build(*scores).marginals())
    assert_close(*marginals, rtol=0, atol=1e-14)


def test_bouts_follow_finite_differences(device, monkeypatch):
    refuse_the_host(monkeypatch)
    scores, build = made((calls.bouts, 5, 4, 2), device)
    steps = [1e-6 * torch.randn_like(score) for score in scores]
    gradients = torch.autograd.grad(build(*scores).log_partition().sum(), scores)
    above, below = (
        build(*(score + sign * step for score, step in zip(scores, steps, strict=True))).log_partition().sum()
        for sign in (1, -1)
    )
    slope = sum((gradient * step).sum() for gradient, step in zip(gradients, steps, strict=True))
    assert_close((above - below) / 2, slope, rtol=1e-6, atol=0)
