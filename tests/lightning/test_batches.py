"""What the modules make of a batch, and what they refuse."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.lightning.cases import CASES, RATE, STRIDE, WIDTH, Strided, batch_of, build, semi_crf
from torch_wsar import nn
from torch_wsar.lightning import BagsModule, ReportsModule, collate
from torch_wsar.metrics import MeanF1

each_module = pytest.mark.parametrize("name", CASES)


def test_collate_pads_signals_and_reports():
    batch = collate(
        [
            {
                "x": np.ones((3, 2), np.float32),
                "reports": {"start": [1.5, 0.5], "end": []},
                "frames": [[True]] * 3,
            },
            {"x": torch.ones(1, 2), "reports": {"start": [], "end": np.array([0.1])}, "frames": [[False]]},
        ]
    )
    assert (batch["x"].shape, batch["lengths"].tolist()) == ((2, 3, 2), [3, 1])
    assert batch["frames"][..., 0].tolist() == [[1, 1, 1], [0, -1, -1]]
    wanted = {"start": [[1.5, 0.5], [np.nan, np.nan]], "end": [[np.nan], [0.1]]}
    assert_close(
        batch["reports"], {k: torch.tensor(v, dtype=torch.float64) for k, v in wanted.items()}, equal_nan=True
    )
    with pytest.raises(TypeError, match="mapping"):
        collate([(torch.ones(1, 2), 1)])
    with pytest.raises(ValueError, match="every activity"):
        collate([{"labels": [0]}, {"labels": [0, 2]}])


def test_each_loss_is_its_heads_likelihood():
    """Worked out here from the head alone, one sequence at a time."""
    for name in ("bags", "reports", "sets"):
        module, (*_, example) = build(name).eval(), CASES[name]
        for parameter in module.head.parameters():
            parameter.data += 0.1 * torch.randn_like(parameter)
        found = module.log_likelihood(batch_of(name)).flatten()
        for i in range(4):
            one = example(i)
            features = module.encoder(one["x"][None])
            if name == "bags":
                wanted = module.head(features, torch.tensor([one["labels"]]))
            elif name == "sets":
                labels, counts = torch.tensor([one["labels"]]), torch.tensor([4])
                wanted = module.head.log_likelihood(features, labels, None, counts)
            else:
                step, reports = STRIDE / RATE, one["reports"]
                times = {
                    "start": torch.tensor([reports.get("start", [])]),
                    "end": torch.tensor([reports.get("end", [])]) - step,
                }
                wanted = module.head(features, step * torch.arange(features.shape[1])[None], times)
            assert_close(found[i], wanted.flatten()[0], atol=1e-4, rtol=1e-4)


@each_module
@pytest.mark.parametrize("front_end", [False, True])
def test_padding_and_missing_samples_do_no_harm(name, front_end):
    front = nn.FrameFeatures(3, STRIDE)
    encoder = torch.nn.Sequential(front, nn.ConvEncoder(front.out_channels, WIDTH, 2)) if front_end else None
    module, batch = build(name, encoder).eval(), batch_of(name)
    for parameter in module.head.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    batch["x"][1, 8:21] = torch.nan
    alone = module(batch["x"][1:2, : batch["lengths"][1]])[0]
    batch["x"][1, batch["lengths"][1] :] = 1e9
    together = module(batch)[1]
    assert_close(together[: len(alone)], alone)
    assert not together[len(alone) :].any()
    module.log_likelihood(batch).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in module.encoder.parameters())


@each_module
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda batch: list(batch.values()), "is a list"),
        (lambda batch: batch | {"weights": batch["lengths"]}, "Did you mean 'weight'"),
        (lambda batch: {"x": batch["x"]}, "lacks"),
        (lambda batch: batch | {"x": batch["x"][0]}, "x has shape"),
        (lambda batch: batch | {"lengths": batch["lengths"] + 1}, "lengths holds 173"),
        (lambda batch: batch | {"frames": batch["frames"][..., 0]}, "frames has shape"),
    ],
)
def test_a_wrong_batch_shows_the_one_wanted(name, change, message):
    with pytest.raises(ValueError, match=rf"(?s){message}.*wants a mapping.*x: \[batch, samples, channels\]"):
        build(name).log_likelihood(change(batch_of(name)))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("bags", {"labels": torch.zeros(4)}, r"shape \[4\], not \[4, 1\]"),
        ("bags", {"labels": torch.full((4, 1), 0.5)}, "holds 0.5"),
        ("bags", {"proportions": torch.full((4, 1), 30.0)}, "between 0 and 1"),
        ("sets", {"labels": torch.arange(4)}, "holds 2"),
        ("reports", {"reports": {"start": torch.ones(4, 1)}}, r"not \['start', 'end'\]"),
        ("reports", {"reports": {"start": torch.ones(4), "end": torch.ones(4)}}, "has shape"),
        ("reports", {"reports": dict.fromkeys(("start", "end"), torch.full((4, 1), 120.0))}, "seconds from"),
        (
            "reports",
            {"reports": dict.fromkeys(("start", "end"), torch.full((4, 1), 15).bfloat16())},
            "bf16-mixed",
        ),
    ],
)
def test_wrong_labels(name, change, message):
    with pytest.raises(ValueError, match=message):
        build(name).log_likelihood(batch_of(name) | change)


def test_wrong_parts():
    with pytest.raises(TypeError, match="BagHead"):
        BagsModule(Strided(), semi_crf())
    with pytest.raises(ValueError, match="last axis"):
        BagsModule(Strided(), nn.BagHead(WIDTH + 1))(batch_of("bags"))
    with pytest.raises(ValueError, match=r"into \[4, 516\]"):
        BagsModule(torch.nn.Flatten(), nn.BagHead(WIDTH))(batch_of("bags"))


def test_a_head_for_each_activity():
    heads, encoder, batch = [semi_crf(), semi_crf()], Strided().eval(), batch_of("reports")
    del batch["frames"]
    later = {kind: times + 0.4 for kind, times in batch["reports"].items()}
    both = ReportsModule(encoder, heads, rate=RATE).log_likelihood(
        batch | {"reports": [batch["reports"], later]}
    )
    assert_close(
        both[:, 1:], ReportsModule(encoder, heads[1], rate=RATE).log_likelihood(batch | {"reports": later})
    )


@each_module
def test_full_supervision_reads_the_frames(name):
    module, batch = build(name, supervision="full").eval(), batch_of(name)
    for parameter in module.head.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    other = batch | {"frames": torch.where(batch["frames"] < 0, -1, 0)}
    assert not torch.allclose(module.log_likelihood(batch), module.log_likelihood(other))


def test_mean_f1_against_scikit_learn():
    from sklearn.metrics import f1_score

    chances, true, metric = torch.rand(2, 50, 3), torch.randint(2, (2, 50, 3)), MeanF1(3)
    true[:, 40:] = -1
    for part in range(2):
        metric.update(chances[part], true[part])
    wanted = f1_score(true[:, :40].flatten(0, 1), chances[:, :40].flatten(0, 1) > 0.5, average="macro")
    assert metric.compute().item() == pytest.approx(wanted)
