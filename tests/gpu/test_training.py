"""A timeline's programs and its training, on Triton's kernels alone."""

import math

import pytest
import pytorch_lightning as pl
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader

from torch_wsar import nn
from torch_wsar.lightning import TimelineModule

NAN, FRAMES = math.nan, 8
DIARY = [
    {"start": [[1.7, 0.2], [NAN, NAN]], "end": [[1.4], [NAN]]},
    {"start": [[NAN], [1.0]], "end": [[3.1], [2.0]]},
]
LABELS = {
    "bags": {"named": torch.tensor([[1, 1], [0, -1]])},
    "share": {"named": torch.tensor([[1, 0], [1, 1]]), "share": torch.tensor([0.4, NAN])},
    "reports": {"reports": [{kind: torch.tensor(times) for kind, times in own.items()} for own in DIARY]},
    "log": {"log": torch.tensor([[1, 0], [0, -1]]), "log_times": torch.tensor([[1.2, 3.0], [NAN, NAN]])},
    "impossible log": {"log": torch.tensor([[1, -1, -1], [0, 0, 0]])},
}


def head():
    reporters = (nn.Reporter(nn.NormalNoise(0.6), 0.7) for _ in range(2))
    head = nn.TimelineHead(3, 2, [1.5, 2.5], *reporters, stages=2)
    torch.nn.init.normal_(head.linear.weight)
    return head


def moved(tree, device):
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), tree)


@pytest.mark.parametrize("name", LABELS)
def test_every_kind_of_label(name, against_the_host):
    def answers(device):
        model, x = head().double().to(device), torch.randn(2, FRAMES, 3).double().to(device)
        labels, lengths = moved((nn.TimelineLabels(**LABELS[name]), torch.tensor([FRAMES, 5])), device)
        timeline = model.structure(model.scores(x), labels, lengths, step=0.5)
        value = timeline.log_partition()
        gradients = torch.autograd.grad(value.sum(), list(model.parameters()), materialize_grads=True)
        return value, gradients, timeline.marginals(), timeline.missed_marginals(), timeline.best_path()

    found, expected = against_the_host(answers)
    assert expected[0].isfinite().tolist() == [True, name != "impossible log"]
    assert_close(found, expected, rtol=1e-9, atol=1e-9, check_device=False)


@pytest.mark.parametrize("end_to_end", [False, True])
def test_training_steps(end_to_end, against_the_host):
    def trained(device):
        encoder = torch.nn.Linear(2, 3)
        module = TimelineModule(encoder, head(), rate=2, end_to_end=end_to_end)
        batch = {
            "x": torch.randn(2, FRAMES, 2),
            "labels": torch.tensor([[1, 0], [1, 1]]),
            **LABELS["reports"],
        }
        before = {name: value.clone() for name, value in module.state_dict().items()}
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = pl.Trainer(
            max_steps=2, accelerator=device.type, devices=1, enable_model_summary=False, **quiet
        )
        trainer.fit(module, DataLoader([batch], batch_size=None))
        # The durations move only by what the dynamic program expects.
        assert any(
            "log_durations" in name and (value != before[name]).any()
            for name, value in module.state_dict().items()
        )
        return module.state_dict()

    assert_close(*against_the_host(trained), rtol=1e-3, atol=1e-4)
