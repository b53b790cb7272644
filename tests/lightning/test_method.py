"""The timeline's method: its parts on tensors, and that the command line is no other."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tests import examples
from tests.lightning.cases import RATE, WIDTH, Strided, bag, build, loader, noted, signal, trainer
from torch_wsar import nn
from torch_wsar.data import read_dataset
from torch_wsar.lightning import Augmentation, Method, TimelineModule, collate, first_durations
from torch_wsar.lightning.encoding import Frames, run_encoder
from torch_wsar.lightning.timeline.lessons import Lessons, Memory
from torch_wsar.lightning.timeline.rhythm import Rhythms
from torch_wsar.lightning.timeline.thresholds import thresholds
from torch_wsar.tasks import load_task

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|eval mode|val_dataloader)")


def test_the_command_line_and_a_users_trainer_give_the_same_weights(roots, tmp_path, no_report):
    study = "experiment=timeline", f"data.root={roots['timeline']}", "data.labels=taps.csv", "folds=0"
    examples.run(
        tmp_path,
        *study,
        "trainer.epochs=8",
        "trainer.steps_per_epoch=3",
        "encoder.dropout=0",
        "trainer.batch_frames=640",
    )
    task, corpus = load_task(tmp_path), read_dataset(roots["timeline"], labels="taps.csv")
    data = [
        {
            "x": task.schema.standardise(recording.values),
            "log": [corpus.names.index(tap.names[0]) for tap in taps],
            "log_times": [tap.start for tap in taps],
        }
        for recording, taps in corpus.with_labels()
    ]
    durations = first_durations(data, 2, examples.RATE)
    front = nn.Magnitudes(**task.settings.framing.magnitudes), nn.FrameFeatures(8, task.stride)
    encoder = torch.nn.Sequential(
        *front, nn.ConvEncoder(front[1].out_channels, task.encoder.out_channels, 3, dropout=0)
    )
    head = nn.TimelineHead(task.encoder.out_channels, 2, durations, bout_evidence=10)
    module = TimelineModule(encoder, head, rate=examples.RATE, augmentation=task.module.augmentation)
    torch.manual_seed(0)
    encoder[2].load_state_dict(
        nn.ConvEncoder(front[1].out_channels, task.encoder.out_channels, 3).state_dict()
    )
    trainer(max_steps=24, gradient_clip_val=1.0).fit(module, DataLoader(data, len(data), collate_fn=collate))
    assert_close(encoder[2].state_dict(), task.encoder.state_dict(), atol=1e-4, rtol=1e-3)
    assert_close(head.state_dict(), task.heads[0].state_dict(), atol=1e-4, rtol=1e-3)
    assert head.linear.weight.abs().max() > 0.05


def test_a_loader_with_no_length_and_a_trainer_with_no_end():
    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            return map(bag, range(10**9))

    def stop(run, *_):
        run.should_stop = run.global_step >= 80

    module = build("timeline of bags", method=Method(endless_steps=80, memory=600))
    watch = LambdaCallback(on_train_batch_end=stop)
    run = trainer(max_epochs=-1, callbacks=[watch], enable_checkpointing=False)
    run.fit(module, DataLoader(Stream(), 4, collate_fn=collate))
    assert run.test(module, loader("timeline of bags"), verbose=False)[0]["test_frame_f1"] > 0.85


def test_memory_holds_one_epoch_or_its_latest_part():
    memory, batches = Memory(), [{"x": torch.full((1, 10, 1), float(i))} for i in range(9)]

    def recalled(*more):
        for i in more:
            memory.add([batches[i]])
        return [int(batch["x"].max()) for batch in memory.recall()]

    assert recalled(0, 1, 2) == [0, 1, 2]
    memory.turn()
    assert (recalled(3), recalled(4, 5)) == ([0, 1, 2], [3, 4, 5])
    memory.most = 20
    assert (recalled(6), recalled(7), recalled(8)) == ([3, 4, 5], [6, 7], [6, 7])


@pytest.mark.parametrize("stride", [1, 4])
def test_a_crop_lies_beside_its_targets_at_any_speed(stride):
    lengths, time = torch.tensor([400, 40]), torch.arange(400.0).repeat(2, 1) + torch.tensor([[0], [1000]])
    frames = Frames(time[:, ::stride, None], lengths // stride, None, stride)
    odds = torch.ones(2, 400 // stride)
    odds[0, : 200 // stride] = 0
    lessons = Lessons([{"x": time[..., None], "lengths": lengths}], [frames], [frames.values], [odds])
    crops = lessons.draw(200, 80, 0.2, torch.Generator().manual_seed(0))
    own = Frames(crops.x[:, ::stride], crops.lengths // stride, None, stride)
    inside = torch.arange(80 // stride) < own.lengths[:, None]
    assert (lessons.taught_to(crops, own, 0) - own.values)[inside].abs().max() <= stride
    assert own.values[inside].min() > 130
    assert crops.sequences.float().mean() == pytest.approx(40 / 240, abs=0.07)
    assert (stride == 1) == bool((crops.x == crops.x.round()).all())


def test_augmentation_turns_all_sensors_alike_about_their_own_zero():
    raw = torch.randn(50, 30, 7).double() + 2
    raw[:, 3, 6] = torch.nan
    mean, std = torch.rand(7).double(), 1 + torch.rand(7).double()
    change = Augmentation(10, 0, sensors=[[0, 1, 2], [3, 4, 5]], mean=mean.tolist(), std=std.tolist())
    turned = change((raw - mean) / std) * std + mean
    assert_close(turned[..., 6], raw[..., 6], equal_nan=True)
    assert_close(*((x[..., :3] * x[..., 3:6]).sum(2) for x in (turned, raw)), atol=1e-4, rtol=1e-4)
    degrees = torch.cosine_similarity(turned[..., :3], raw[..., :3], 2).acos().rad2deg()
    assert degrees.square().mean().sqrt() == pytest.approx(10 * 2**0.5, rel=0.2)
    signs = (Augmentation(0, 0, mirror=[1])(raw) / raw)[:, 0]
    assert (signs[:, 1].unique().tolist(), signs[:, 0].unique().tolist()) == ([-1, 1], [1])


@pytest.mark.parametrize(
    ("labels", "seconds"),
    [
        ({"labels": [1, 0]}, [25, 25]),
        ({"log": [0, 1, 0, 1]}, [10, 10]),
        ({"reports": [{"start": [5, 40, 70], "end": [9, 76]}, {"start": [], "end": []}]}, [5, 5]),
        ({"known": np.repeat([[1, 0], [0, 1], [0, 1], [-1, -1]], 25, 0)}, [25, 50]),
    ],
)
def test_first_durations(labels, seconds):
    assert first_durations([{"x": np.zeros((1000, 3)), **labels}], 2, rate=10) == pytest.approx(seconds)


def test_a_faint_activity_cannot_swallow_what_the_labels_do_not_support():
    beliefs = torch.cat([torch.full((100,), 0.4), torch.full((900,), 0.2)]) + 0.01 * torch.rand(1000)
    named = torch.cat([torch.ones(100), (torch.arange(900) % 10 == 0).float()])  # A tenth of the rest.
    scores, priors = (
        torch.stack([1 - beliefs, beliefs], 1).logit(),
        torch.stack([1 - named / 2, named / 2], 1),
    )
    assert (scores[:, 1] >= thresholds(scores, priors, Method())).sum() == pytest.approx(100, abs=5)
    assert (scores[:, 1] >= thresholds(scores, None, Method())).all()
    assert scores[:100, 1].min() - thresholds(scores, priors, Method()) > 0.25  # About its margin.


def test_rhythm_speaks_for_the_counted_activities_where_the_signal_repeats():
    x = torch.randn(1, 60 * RATE, 2)
    x[0, 20 * RATE : 40 * RATE] += 4 * torch.sin(torch.arange(20 * RATE) * 4 / RATE)[:, None]
    frames = Frames(torch.zeros(1, 60, 3), torch.tensor([60]), torch.ones(1, 60, dtype=torch.bool), RATE)
    batch = {"x": x, "log": torch.tensor([[0, 1]]), "repetitions": torch.tensor([[0, 12]])}
    odds = Rhythms(RATE, 2).log_odds(batch, frames, Method())[0]
    assert odds[24:36, 1].min() > 0 > odds[:8, 1].max()
    assert not odds[:, 0].any()


def test_the_share_of_untapped_bouts_is_learned():
    def day(seed):
        pieces = [signal(6 * seed + i, 0) for i in range(6)]
        starts = np.cumsum([0, *(len(x) / RATE for x, _, _ in pieces)])
        taps = [starts[i] + pieces[i][2] + (seed + i) % 4 + 0.5 for i in range(6) if (seed + i) % 3]
        x, frames = (torch.cat([piece[i] for piece in pieces]) for i in (0, 1))
        return {"x": x, "log": [0] * len(taps), "log_times": taps, "frames": frames}

    data, run = DataLoader([day(seed) for seed in range(8)], 2, collate_fn=collate), trainer(max_steps=160)
    module = TimelineModule(Strided(), nn.TimelineHead(WIDTH, 1, 3.0, bout_evidence=10), rate=RATE)
    run.fit(module, data)
    assert module.missed[0]["tapped"] == pytest.approx(1 / 3, abs=0.1)
    assert run.test(module, data, verbose=False)[0]["test_frame_f1"] > 0.9


@pytest.mark.parametrize("samples", [7, 32, 33, 100])
def test_an_encoder_with_a_fixed_window_gives_every_frame_once(samples):
    class Fixed(torch.nn.Module):
        def forward(self, x):
            return x.view(len(x), 8, 4, -1)[:, :, 0]

    x = torch.randn(2, samples, 3)
    assert_close(run_encoder(Fixed(), x, torch.tensor([samples] * 2), 32), x[:, ::4])


def test_a_transformer_learns_on_recordings_longer_than_its_window():
    class Transformer(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.patches, self.places = Strided(), torch.nn.Parameter(torch.zeros(16, WIDTH))
            self.layer = torch.nn.TransformerEncoderLayer(WIDTH, 2, 16, 0.0, batch_first=True)

        def forward(self, x):
            return self.layer(self.patches(x) + self.places)

    name = "timeline of reports"  # Under bags, attention could call a whole window by the bout in it.
    module, run = build(name, Transformer(), window=64), trainer(max_epochs=12)
    run.fit(module, loader(name))
    assert run.test(module, loader(name), verbose=False)[0]["test_frame_f1"] > 0.85


def test_a_module_stored_before_format_10_loads():
    module = build("timeline of logs")
    sums = {name: torch.ones(2) for name in ("hint_sums", "hint_counts", "target_sums", "belief_sums")}
    other = build("timeline of logs")
    other.load_state_dict(module.state_dict() | sums)
    assert_close(other.eval()(noted(1)["x"][None]), module.eval()(noted(1)["x"][None]))


def test_end_to_end_from_the_command_line_warns(roots, tmp_path, no_report, caplog):
    metrics = examples.run(tmp_path, "experiment=bags", f"data.root={roots['bags']}", "model.end_to_end=true")
    assert "lose a whole activity" in caplog.text
    assert metrics["bag_f1"] > metrics["bag_f1_baseline"]


def test_a_bad_constant_is_refused():
    with pytest.raises(ValueError, match="warm_up=2"):
        replace(Method(), warm_up=2)
