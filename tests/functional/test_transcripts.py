import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.functional import enumeration
from tests.functional.cases import Transcript
from torch_wsar import functional as F
from torch_wsar.kernels import memory


def test_it_is_ctc():
    logits = torch.randn(6, 80, 5, dtype=torch.float64, requires_grad=True)
    items, counts = torch.randint(1, 5, (6, 20)), torch.tensor([20, 13, 1, 0, 7, 20])
    lengths = torch.tensor([80, 41, 1, 9, 30, 19])
    padded = items.masked_fill(torch.arange(20) >= counts[:, None], -1)
    ours = F.transcript_log_partition(logits.log_softmax(2), padded, lengths=lengths)
    theirs = -torch.nn.functional.ctc_loss(
        logits.log_softmax(2).transpose(0, 1), items, lengths, counts, reduction="none"
    )
    assert_close(ours, theirs)
    assert ours[5] == -math.inf
    assert_close(*(torch.autograd.grad(value[:5].sum(), logits)[0][:5] for value in (ours, theirs)))


@given(
    items=st.lists(st.integers(0, 1), max_size=3),
    frames=st.integers(1, 5),
    background=st.sampled_from([None, 2]),
    stages=st.integers(1, 2),
    open_ends=st.booleans(),
    firsts=st.lists(st.integers(-4, 5), min_size=3, max_size=3),
    width=st.sampled_from([0, 2, 6]),
)
def test_any_options_match_enumeration(items, frames, background, stages, open_ends, firsts, width):
    case, options = Transcript(), {"background": background, "stages": stages, "open_ends": open_ends}
    scores, windows = case.scores(1, frames), [(first, first + width) for first in sorted(firsts)]
    found = list(
        enumeration.alignments(items=items, windows=windows, **options, **case.sequence(scores, 0, frames))
    )
    tensors = {
        "items": torch.tensor([items]),
        "windows": torch.tensor([windows])[:, : len(items)],
    }
    structure = F.Transcript(**scores, **tensors, **options)
    logs = torch.tensor([-math.inf, *(one.score for one in found)], dtype=torch.float64)
    assert_close(structure.log_partition()[0], logs.logsumexp(0), rtol=0, atol=1e-9)
    if found:
        best = max(found, key=lambda one: one.score)
        assert structure.best_alignment()[0].tolist() == [-1 if stage < 0 else i for i, stage in best.extra]


@pytest.mark.parametrize("checkpointed", [False, True])
@pytest.mark.parametrize("background", [None, 0])
def test_bands_across_many_vectors(checkpointed, background, monkeypatch):
    if checkpointed:
        monkeypatch.setattr(memory, "_WHOLE_TAPE", 0)
        monkeypatch.setattr(memory, "_BLOCK", 0)
    emissions = (5 * torch.randn(4, 150, 4, dtype=torch.float64)).requires_grad_()
    stay, items = torch.randn(4, dtype=torch.float64, requires_grad=True), torch.randint(1, 4, (4, 20))
    taps = 3 + 7 * torch.arange(20) + torch.randint(3, (4, 20))
    reach = torch.tensor([0, 3, 40, 0])[:, None]
    taps[3, 9] = 5  # Out of order, so impossible.
    windows = torch.stack([taps - reach, taps + reach], 2)
    ours, theirs = (
        F.Transcript(
            emissions, items, windows=windows, stay=stay, stages=2, background=background, backend=one
        )
        for one in ("auto", "portable")
    )
    values = [one.log_partition() for one in (ours, theirs)]
    assert values[0].isfinite().tolist() == [True, True, True, False]
    assert_close(*values)
    assert_close(*(torch.autograd.grad(value.sum(), (emissions, stay)) for value in values))
    assert ours.best_alignment()[0, taps[0]].tolist() == list(range(20))
    drawn = torch.nn.functional.one_hot(ours.sample(2000)[:, :3], 4).double().mean(0)
    assert_close(drawn, ours.marginals()[:3], rtol=0, atol=0.06)


def test_an_hour_of_200_items_needs_little_memory(monkeypatch):
    monkeypatch.setenv("WSAR_MEMORY_LIMIT_GB", "0.02")
    marginals = F.Transcript(torch.randn(1, 18_000, 16), torch.randint(1, 16, (1, 200)), stages=3).marginals()
    assert_close(marginals.sum(2), torch.ones(1, 18_000))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"items": [[1, 0]]}, "the background"),
        ({"items": [[-1, 1]]}, "padding must come last"),
        ({"items": [[3]]}, "items holds 3"),
        ({"items": [1]}, r"must be \[1, items\]"),
        ({"items": [[1.0]]}, "integers"),
        ({"background": 3}, "background is 3"),
        ({"stages": 0}, "stages"),
        ({"windows": [[[2, 1]]]}, "comes before its first"),
        ({"windows": [[0, 1]]}, r"must be \[1, 1, 2\]"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        F.transcript_log_partition(torch.zeros(1, 4, 3), **{"items": [[1]], **arguments})
