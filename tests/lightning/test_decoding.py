"""Segments and counts from a module, given labels or not; and keys and constraints of the user's own."""

import pytest
import torch
from torch.testing import assert_close

from tests.lightning.cases import CASES, RATE, WIDTH, Strided, bag, batch_of, build, loader, trainer
from torch_wsar import nn
from torch_wsar.lightning import TimelineModule, collate

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|val_dataloader|eval mode)")


@pytest.mark.parametrize("name", ["bags", "reports", "timeline of bags", "timeline of reports"])
def test_segments_are_found_and_labels_overrule_the_signal(name):
    module, batch = build(name), batch_of(name)
    trainer(max_epochs=12).fit(module, loader(name))
    (segment,), seconds = module.decode(batch)[1].segments, module.rate / RATE
    assert (segment.start * seconds, segment.end * seconds) == pytest.approx((2.2, 6.2), abs=0.5)
    assert module.training
    if "labels" in batch:
        assert not module.decode(batch | {"labels": 0 * batch["labels"]}, given_labels=True)[1].segments
    else:
        reports = {kind: torch.full((4, 1), time) for kind, time in (("start", 3.0), ("end", 5.0))}
        plain, given = (module.decode(batch | {"reports": reports}, told)[0] for told in (False, True))
        assert given.probabilities[20] > plain.probabilities[20] + 1e-3


@pytest.mark.parametrize("name", ["sets", "counter"])
def test_a_given_exercise_and_count_are_obeyed(name):
    batch = batch_of(name) | {"repetitions": torch.tensor([2, 3, 4, 5])}
    decoded = build(name, rate=RATE).decode(batch, given_labels=True)
    assert [one.segments[0][2:] for one in decoded] == [(0, 2), (1, 3), (0, 4), (1, 5)]
    assert [len(one.events) for one in decoded] == [2, 3, 4, 5]
    assert [len(one.probabilities) for one in decoded] == [40, 41, 42, 43]


@pytest.mark.parametrize("name", CASES)
def test_own_keys_pass_through(name):
    own = [{"subject": f"p{i}", "age": 20 + i, "about": {"site": None, "visit": i}} for i in range(2)]
    batch = collate([CASES[name][3](i) | more for i, more in enumerate(own)])
    assert (batch["subject"], batch["age"].tolist()) == (["p0", "p1"], [20, 21])
    assert batch["about"] == [one["about"] for one in own]
    module = build(name).eval()
    assert_close(module.log_likelihood(batch), module.log_likelihood(batch_of(name, 2)))


def test_a_margin_is_seen_by_the_encoder_alone():
    module, batch = build("bags").eval(), batch_of("bags")
    wider = {
        "x": torch.nn.functional.pad(batch["x"], (0, 0, 8, 8)),
        "lengths": batch["lengths"] + 16,
        "margin": torch.full((4,), 8),
    }
    assert_close(module.log_likelihood(batch | wider), module.log_likelihood(batch))


def test_a_constraint_acts_on_its_own_activity_in_any_head():
    def not_early(batch, posterior, step):
        frames = posterior(torch.zeros(())).shape[1]
        return (
            -30.0
            * (step * torch.arange(frames)[:, None] < batch["after"][:, None, None])
            * torch.tensor([0, 1])
        )

    heads = [nn.TimelineHead(WIDTH, 1, 3.0) for _ in range(2)]
    module = TimelineModule(Strided(), heads, rate=RATE, constraints=[not_early])
    (decoded,) = module.decode(collate([{"x": bag(0)["x"], "after": 4.0}]), given_labels=True)
    assert decoded.probabilities[:20, 1].max() < 1e-6 < 0.2 < decoded.probabilities[:20, 0].min()
    assert decoded.probabilities[-1, 1] > 0.2


def test_a_network_after_magnitudes_gets_no_nan():
    magnitudes = nn.Magnitudes([[0, 1, 2]], [0.0] * 4, [1.0] * 4)
    encoder = torch.nn.Sequential(magnitudes, torch.nn.Linear(4, 5), torch.nn.AvgPool2d((3, 1), 1, (1, 0)))
    module = TimelineModule(encoder, nn.TimelineHead(5, 1, 4.0), rate=5)
    batch = collate([{"x": torch.randn(length, 3)} for length in (40, 25)])
    batch["x"][0, 10] = torch.nan
    assert all(one.probabilities.isfinite().all() for one in module.decode(batch))
