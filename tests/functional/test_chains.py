import math

import pytest
import torch
from torch.testing import assert_close

from tests.functional import enumeration
from torch_wsar import functional as F


def random(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.parametrize("states", [1, 5, 8, 13, 16, 33])
@pytest.mark.parametrize("scale", [1, 300])
def test_dense_kernel_at_any_width(states, scale):
    scores = scale * random(3, 150, states), 15 * random(3, states, states)
    options = {
        "lengths": torch.tensor([150, 64, 129]),
        "initial": scale * random(3, states),
        "final": random(states),
    }
    assert_close(
        F.Chain(*scores, **options).posterior(),
        F.Chain(*scores, **options, backend="portable").posterior(),
        rtol=1e-9,
        atol=1e-9,
    )


def test_a_path_far_behind_is_not_lost():
    emissions = torch.zeros(1, 3, 2)
    emissions[0, 0, 1], emissions[0, 2, 0] = -12_000.0, -math.inf
    stay, advance = torch.zeros(2), torch.full((2,), -math.inf)
    assert F.cyclic_log_partition(emissions, stay, advance) == -12_000
    assert F.chain_log_partition(emissions, torch.eye(2).log()) == -12_000
    assert F.Cycle(emissions, stay, advance).marginals()[0].tolist() == [[0, 1]] * 3


def test_states_can_share_a_column():
    emissions, columns, edges, scores = random(2, 9, 2), torch.tensor([0, 1, 1]), F.cycle_edges(3), random(6)
    tied = F.SparseChain(emissions, edges, scores, columns=columns)
    plain = F.SparseChain(emissions[..., columns], edges, scores)
    assert_close(tied.log_partition(), plain.log_partition())
    assert_close(tied.marginals()[..., 1], plain.marginals()[..., 1:].sum(2))
    assert_close(
        F.sparse_log_partition(emissions, edges[:0], scores[:0], columns=columns),
        torch.full((2,), -math.inf).double(),
    )


@pytest.mark.parametrize("backend", ["auto", "portable"])
def test_repetition_counts_match_enumeration(backend):
    emissions, scores = random(1, 7, 2).requires_grad_(), random(4).requires_grad_()
    edges, counted = F.cycle_edges(2), torch.tensor([False, False, False, True])
    walks = list(enumeration.walks(emissions[0], edges.tolist(), scores, torch.zeros(2), torch.zeros(2)))
    expected = [
        torch.stack([one.score for one in walks if min(one.extra.count(3), 2) == n]).logsumexp(0)
        for n in range(3)
    ]

    def run(emissions, scores):
        return F.repetition_log_partition(emissions, edges, scores, counted, 2, backend=backend)

    assert_close(run(emissions, scores)[0], torch.stack(expected), rtol=0, atol=1e-9)
    assert torch.autograd.gradcheck(run, (emissions, scores))


@pytest.mark.parametrize("sparse", [False, True])
def test_filter_is_causal_however_it_is_fed(sparse):
    emissions, initial = 30 * random(2, 20, 3), random(3)
    transitions, edges = (random(6), F.cycle_edges(3)) if sparse else (random(3, 3), None)

    def posterior(t):
        chain = (F.SparseChain, edges, transitions) if sparse else (F.Chain, transitions)
        return chain[0](emissions[:, : t + 1], *chain[1:], initial=initial).posterior()

    stream = F.CausalFilter(transitions, edges=edges, initial=initial)
    filtered = torch.cat([stream.update(chunk) for chunk in emissions.split([1, 12, 7], 1)], 1)
    assert_close(filtered, torch.stack([posterior(t).states[:, -1] for t in range(20)], 1))
    assert_close(stream.log_partition, posterior(19).log_partition)
    stream.reset()
    emissions[:, 10:] = random(2, 10, 3)
    assert_close(stream.update(emissions)[:, :10], filtered[:, :10])
    with pytest.raises(ValueError, match="reset"):
        stream.update(emissions[:1])


def test_indices_are_checked():
    with pytest.raises(ValueError, match="edges holds 3"):
        F.sparse_log_partition(random(1, 4, 3), torch.tensor([[0, 3]]), random(1))
    with pytest.raises(ValueError, match="columns holds -1"):
        F.sparse_log_partition(random(1, 4, 3), torch.tensor([[0, 0]]), random(1), columns=torch.tensor([-1]))
    with pytest.raises(ValueError, match="lengths holds 5"):
        torch.ops.torch_wsar.chain(
            [random(1, 4, 2), random(2, 2), random(2), random(2)],
            [torch.tensor([5])],
            [0],
            False,
            None,
            "auto",
        )
    with pytest.raises(ValueError, match="path holds 3"):
        F.Chain(random(1, 2, 3), random(3, 3)).log_prob(torch.tensor([[0, 3]]))
