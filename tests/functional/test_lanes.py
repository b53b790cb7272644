"""What the contract's small cases cannot reach: several vectors, the limits of float32, and two threads."""

import math
from functools import partial

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

from tests.functional.cases import CASES, Cycle
from tests.functional.test_contract import check_against_enumeration, tracked
from torch_wsar import functional as F
from torch_wsar.functional.sparse import SPARSE
from torch_wsar.kernels import chains, memory, rings

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def value_and_gradients(function, scores, **options):
    leaves = [score.detach().requires_grad_() for score in scores]
    value = function(*leaves, **options)
    weights = torch.linspace(0.5, 1.5, value.numel(), dtype=torch.float64).view_as(value).to(value)
    return [part.double() for part in (value, *torch.autograd.grad(value, leaves, weights))]


def check_against_portable(function, scores, dtype):
    scores, tolerance = [score.to(dtype) for score in scores], 2e-5 if dtype == torch.float32 else 1e-10
    expected = value_and_gradients(function, [score.double() for score in scores], backend="portable")
    assert expected[0].isfinite().any()
    assert_close(value_and_gradients(function, scores), expected, rtol=tolerance, atol=tolerance)


def holed(*shape, share=0.1):
    return torch.randn(*shape).masked_fill(torch.rand(*shape) < share, -math.inf)


@DTYPES
@pytest.mark.parametrize("states", [1, 5, 16, 35])
def test_chains_and_counts_of_any_width(states, dtype):
    lengths, scores = torch.tensor([70, 33, 1]), [3 * torch.randn(3, 70, states), torch.randn(states, states)]
    check_against_portable(lambda *s, **o: F.chain_log_partition(*s, lengths=lengths, **o), scores, dtype)
    signed = [*scores, torch.randn(states)]
    check_against_portable(lambda *s, **o: F.count_log_partition(*s, lengths=lengths, **o), signed, dtype)


@DTYPES
@pytest.mark.parametrize("states", [2, 5])
@pytest.mark.parametrize(("scale", "in_blocks"), [(1, False), (1, True), (30, False)])
def test_a_count_from_both_ends(states, scale, in_blocks, dtype, monkeypatch):
    """Odd and even lengths, frames that are sure of their sign, and a sequence with no possible labelling."""
    if in_blocks:
        monkeypatch.setattr(memory, "_WHOLE_TAPE", 0)
        monkeypatch.setattr(memory, "_BLOCK", 0)
    lengths, logits = torch.tensor([65, 64, 2, 1, 3, 50]), scale * torch.randn(6, 65, states)
    logits[0, ::7], logits[1, 40:] = math.inf, -math.inf
    emissions, rule = scale * torch.randn(6, 65, states), holed(6, 66, share=0.3)
    emissions[5, 45], rule[:, 1] = -math.inf, 0.0

    def total(emissions, transitions, rule, **options):
        own = logits.to(emissions)
        return F.Counts(emissions, transitions, own, rule, lengths=lengths, **options).log_partition()

    check_against_portable(total, [emissions, torch.randn(6, states, states), rule], dtype)


@DTYPES
@pytest.mark.parametrize("states", [1, 2, 8, 16, 17, 32])
def test_a_cycle_closes_wherever_its_last_state_lies(states, dtype, monkeypatch):
    monkeypatch.setattr(rings, "_MARGIN", -math.inf)
    monkeypatch.setattr(chains, "run_sparse", None)
    lengths, moves = torch.tensor([50, 17, 1]), [holed(3, states), torch.randn(states)]
    scores = [3 * torch.randn(3, 50, states), *moves, torch.randn(states), torch.randn(3, states)]

    def total(emissions, stay, advance, initial, final, **options):
        ends = {"initial": initial, "final": final}
        return F.cyclic_log_partition(emissions, stay, advance, lengths=lengths, **ends, **options)

    check_against_portable(total, scores, dtype)


@pytest.mark.parametrize("scale", [0.1, 30, 1e4])
@pytest.mark.parametrize("in_blocks", [False, True])
def test_a_ring_with_its_states_in_the_lanes_matches_enumeration(scale, in_blocks, monkeypatch):
    monkeypatch.setattr(rings, "_MARGIN", -math.inf)
    if in_blocks:
        monkeypatch.setattr(memory, "_WHOLE_TAPE", 0)
        monkeypatch.setattr(memory, "_BLOCK", 0)
    case = next(case for case in CASES if isinstance(case, Cycle))
    check_against_enumeration(case, tracked(case.scores(3, 4, scale, 0.15)), [4, 3, 1])


@pytest.mark.parametrize("changed", [None, (0, 5), (9, 9), (9, 0)])
def test_a_ring_is_known_in_any_order_and_nothing_else_is_taken_for_one(changed):
    edges = F.cycle_edges(12)
    if changed:
        edges[0] = torch.tensor(changed)
    edges = edges[torch.randperm(24)]
    scores = [torch.randn(2, 30, 12), torch.randn(24)]
    for columns in (None, torch.arange(12).flip(0)):
        total = partial(lambda e, t, **o: F.sparse_log_partition(e, edges, t, **o), columns=columns)
        check_against_portable(total, scores, torch.float64)
    matrix = torch.full((12, 12), -math.inf).index_put(tuple(edges.T), scores[1])
    check_against_portable(F.chain_log_partition, [scores[0], matrix], torch.float64)


@DTYPES
def test_cycles_and_transcripts_wider_than_a_vector(dtype):
    lengths = torch.randint(40, 60, (19,))
    cycle = [holed(19, 60, 70, share=0.02), *torch.randn(2, 70)]
    check_against_portable(lambda *s, **o: F.cyclic_log_partition(*s, lengths=lengths, **o), cycle, dtype)
    backwards = F.cycle_edges(70).flip(1)  # It is not taken for a ring.
    check_against_portable(
        lambda scores, moves, **o: F.sparse_log_partition(scores, backwards, moves, lengths=lengths, **o),
        [cycle[0], torch.cat(cycle[1:])],
        dtype,
    )
    items = torch.randint(1, 21, (19, 25))
    check_against_portable(
        lambda scores, **o: F.transcript_log_partition(scores, items, lengths=lengths, **o),
        [torch.randn(19, 60, 21)],
        dtype,
    )


def segments_with_reports(labels):
    """Repeated edges, a limit for each label, some tails, impossible frames and two types of report."""
    edges, limits = torch.randint(labels, (6 * labels, 2)), torch.randint(1, 20, (labels,)).tolist()
    times, lengths = torch.arange(30.0).expand(2, -1), torch.tensor([30, 23])

    def build(emissions, transitions, durations, tail, starts, chances, **options):
        noise = Normal(0.0, 2.0)
        reports = [
            F.Reports(times[:, [4, 11, 19]], noise, chances[0].sigmoid(), "start", max_offset=6.0),
            F.Reports(times[:, [9, 15]], noise, chances[1].sigmoid(), "end"),
        ]
        options |= {"edges": edges, "max_lengths": limits, "tail": tail, "start_scores": starts}
        return F.Timestamps(emissions, transitions, durations, times, reports, lengths=lengths, **options)

    emissions = holed(2, 30, labels, share=0.05 * (labels > 1))
    rest = [torch.randn(len(edges)), torch.randn(labels, 20), holed(labels, share=0.3)]
    return build, [emissions, *rest, holed(2, 30, labels), torch.randn(2, labels)]


@DTYPES
@pytest.mark.parametrize("labels", [1, 3, 8, 11, 19])
def test_segments_of_any_width(labels, dtype):
    build, scores = segments_with_reports(labels)
    check_against_portable(lambda *s, **o: build(*s, **o).log_partition(), scores, dtype)


@pytest.mark.parametrize("labels", [3, 11])
def test_wide_segments_are_sampled_from_their_posterior(labels):
    build, scores = segments_with_reports(labels)
    structure = build(*(score.double() for score in scores))
    seen = (structure.sample(3000)[..., None] == torch.arange(labels)).double().mean(0)
    assert_close(seen, structure.marginals(), rtol=0, atol=0.04)
    cold = build(*(1e4 * score.double() for score in scores[:5]), scores[5].double())
    best = cold.marginals().gather(2, cold.best_path().clamp_min(0)[..., None])[0]
    assert (best > 0.01).all()


@pytest.mark.parametrize("switch", [-20.0, -60.0, -math.inf])
@pytest.mark.parametrize("behind", [30.0, 3000.0, 3e5])
def test_float32_keeps_a_path_that_is_far_behind(behind, switch):
    """State 1 falls behind for a hundred frames, and is then the only one possible."""
    emissions = torch.randn(5, 120, 3)
    emissions[:, :100, 1] -= behind
    emissions[:, 100:, ::2] = -math.inf
    transitions = torch.full((3, 3), switch).fill_diagonal_(0)
    ops = (
        F.chain_log_partition,
        lambda e, t: F.bag_log_partition(e, t, torch.zeros(3), 2.0, torch.ones(5), method="linear"),
        lambda e, t: F.segment_log_partition(e, t, torch.zeros(3, 4)),
    )
    for op in ops:
        narrow, wide = (
            value_and_gradients(op, [emissions.to(dtype), transitions.to(dtype)])
            for dtype in (torch.float32, torch.float64)
        )
        assert_close(narrow, wide, rtol=1e-5, atol=1e-5)


def test_float64_takes_over_only_beyond_float32s_reach(monkeypatch):
    ran, run = [], SPARSE.run

    def watched(arrays, *rest):
        ran.append(arrays.scores[0].itemsize)
        return run(arrays, *rest)

    monkeypatch.setattr(SPARSE, "run", watched)
    emissions, moves = torch.randn(5, 50, 4), torch.zeros(4)
    masked = emissions.clone()
    masked[:, 7, 2] = -1e9
    for scores, sizes in ((emissions, [4]), (masked, [4]), (emissions + 1e6, [8]), (emissions - 1e6, [4, 8])):
        ran.clear()
        marginals = F.Cycle(scores, moves, moves).marginals()
        assert ran == sizes
        assert_close(marginals, F.Cycle(scores.double(), moves, moves).marginals().float())


@DTYPES
@pytest.mark.parametrize(("states", "length"), [(2, 131), (19, 200)])
def test_one_sequence_on_two_threads(states, length, dtype, monkeypatch):
    monkeypatch.setattr(chains, "_WORTH_HALVING", 2)
    torch.set_num_threads(2)

    def chain(emissions, transitions, initial, final, **options):
        return F.chain_log_partition(
            emissions, transitions, initial=initial, final=final, lengths=torch.tensor([length]), **options
        )

    scores = [5 * torch.randn(1, 200, states), torch.randn(states, states), *torch.randn(2, states)]
    check_against_portable(chain, scores, dtype)
    scores = [score.to(dtype) for score in scores]
    assert_close(chain(*scores), chain(*scores, backend="portable"))
    scores[0][0, 120] = -math.inf
    value, *grads = value_and_gradients(chain, scores)
    assert value == -math.inf
    assert not any(grad.any() for grad in grads)


def test_a_kept_graph_gives_its_gradient_again():
    emissions = torch.randn(2, 5, 3, requires_grad=True)
    value, weights = F.chain_log_partition(emissions, torch.zeros(3, 3)), torch.tensor([2.0, -3.0])
    grads = [torch.autograd.grad(value, emissions, weights, retain_graph=keep)[0] for keep in (True, False)]
    for grad in grads:
        assert_close(grad, weights[:, None, None] * emissions.softmax(2))
    with pytest.raises(RuntimeError, match="second time"):
        value.sum().backward()


def test_one_long_sequence_is_checked_up_to_its_length():
    torch.set_num_threads(2)
    emissions, transitions = torch.zeros(1, 80_000, 16), torch.zeros(16, 16)
    emissions[0, 70_000, 3] = math.nan
    value = F.chain_log_partition(emissions, transitions, lengths=torch.tensor([70_000]))
    assert value.item() == pytest.approx(70_000 * math.log(16))
    with pytest.raises(ValueError, match=r"emissions\[0, 70000, 3\] is nan"):
        F.chain_log_partition(emissions, transitions, lengths=torch.tensor([70_001]))
