"""Every module under a user's own Trainer and loader."""

import importlib
from functools import partial

import pytest
import torch
from pytorch_lightning import Callback, seed_everything
from torch.optim import SGD, Adam, lr_scheduler
from torch.testing import assert_close

from tests.lightning.cases import (
    CASES,
    RATE,
    STRIDE,
    WIDTH,
    Strided,
    bag,
    batch_of,
    build,
    loader,
    signal,
    timeline,
    trainer,
)
from torch_wsar import nn
from torch_wsar.lightning import TimelineModule, collate

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|eval mode|val_dataloader)")
each_module = pytest.mark.parametrize("name", CASES)


class Watch(Callback):
    """Notes something about the module before each batch."""

    def __init__(self, look):
        self.look, self.seen = look, []

    def on_train_batch_start(self, trainer, module, *_):
        self.seen.append(self.look(trainer, module))


def rates(module, **options):
    watch = Watch(lambda trainer, _: trainer.optimizers[0].param_groups[0]["lr"])
    trainer(callbacks=[watch], enable_checkpointing=False, **options).fit(module, loader("bags"))
    return watch.seen


@pytest.mark.parametrize(
    ("name", "package"),
    [
        *((name, "pytorch_lightning") for name in ("bags", "reports", "sets", "timeline of bags")),
        *((name, "lightning.pytorch") for name in ("bags", "reports", "counter", "timeline of reports")),
    ],
)
def test_from_fitting_to_predicting(name, package, tmp_path, recwarn):
    callbacks = importlib.import_module(f"{package}.callbacks")
    best = callbacks.ModelCheckpoint(tmp_path, monitor="validation_loss")
    stopping = callbacks.EarlyStopping("validation_frame_f1", mode="max", patience=30)
    run = trainer(package, max_epochs=20, accumulate_grad_batches=2, callbacks=[best, stopping])
    module, data = build(name), loader(name, batch_size=2)
    run.fit(module, data, loader(name, 4))
    assert run.validate(module, data, verbose=False)[0]["validation_frame_f1"] > 0.85
    assert run.test(module, data, ckpt_path="best", verbose=False)[0]["test_frame_f1"] > 0.85
    loaded = type(module).load_from_checkpoint(best.best_model_path, encoder=Strided(), head=CASES[name][1]())
    found = run.predict(loaded, data)
    assert_close(found, run.predict(module, data))
    assert found[0].shape == (2, 164 // STRIDE, module.activities)
    assert not [warning for warning in recwarn if "overrid" in str(warning.message)]


@each_module
@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_precisions(name, precision, request):
    if (name, precision) == ("timeline of logs", "bf16-true"):
        request.applymarker(pytest.mark.xfail(raises=AssertionError, reason="It reaches 0.78."))
    run, module = trainer(max_epochs=12, precision=precision), build(name)
    run.fit(module, loader(name))
    assert run.test(module, loader(name), verbose=False)[0]["test_frame_f1"] > 0.8
    chances = run.predict(module, loader(name))[0]
    assert (chances.dtype == torch.float64) == (precision == "64-true")


@pytest.mark.parametrize("name", ["bags", "reports", "sets"])
def test_accumulating_equals_one_larger_batch(name):
    modules = []
    for size, accumulated in ((4, 1), (2, 2)):
        torch.manual_seed(0)
        encoder = torch.nn.Sequential(torch.nn.Linear(3, 8))
        modules.append(build(name, encoder, optimizer=partial(SGD, lr=1e-3)))
        data = [batch_of(name, 8)]
        halves = [{key: _rows(value, i, size) for key, value in data[0].items()} for i in range(0, 8, size)]
        trainer(max_epochs=1, accumulate_grad_batches=accumulated).fit(
            modules[-1], torch.utils.data.DataLoader(halves, batch_size=None)
        )
    assert_close(*(list(module.parameters()) for module in modules), atol=1e-5, rtol=1e-4)


def _rows(value, first, size):
    if isinstance(value, dict):
        return {key: _rows(part, first, size) for key, part in value.items()}
    return value[first : first + size]


@pytest.mark.parametrize(
    ("options", "batches"),
    [
        ({"max_epochs": 10}, 40),
        ({"max_steps": 24}, 24),
        ({"max_epochs": 10, "accumulate_grad_batches": 2}, 40),
    ],
)
def test_the_default_schedule_spans_the_trainers_length(options, batches):
    seen = rates(build("bags"), **options)
    assert len(seen) == batches
    assert seen[batches // 2] == pytest.approx(0.01)
    assert 0 < seen[-1] < 2e-4


def test_a_long_run_still_learns_after_a_thousand_steps():
    module = build("bags")
    module.trainer = trainer(max_epochs=-1, max_steps=5000)
    schedule = module.configure_optimizers()["lr_scheduler"]["scheduler"]
    assert schedule.lr_lambdas[0](2500) == pytest.approx(0.5)


def test_the_users_optimiser_and_scheduler():
    adam = partial(Adam, lr=0.1)
    assert set(rates(build("bags", optimizer=adam), max_epochs=2)) == {0.1}
    cosine = rates(build("bags", optimizer=adam, scheduler=lr_scheduler.CosineAnnealingLR), max_epochs=2)
    assert cosine[4] == pytest.approx(0.05)
    halving = partial(lr_scheduler.StepLR, step_size=1, gamma=0.5)
    assert rates(build("bags", optimizer=adam, scheduler=halving), max_epochs=2) == [0.1] * 4 + [0.05] * 4
    endless = build("bags", scheduler=partial(lr_scheduler.OneCycleLR, max_lr=0.1))
    with pytest.raises(ValueError, match="max_steps"):
        trainer(max_epochs=-1).fit(endless, loader("bags"))
    with pytest.raises(TypeError, match="partial"):
        build("bags", optimizer=Adam(Strided().parameters()))


def test_a_plateau_scheduler_watches_the_validation_loss():
    never_content = partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=1e3, threshold_mode="abs")
    run = trainer(max_epochs=3)
    run.fit(build("bags", optimizer=partial(Adam, lr=0.1), scheduler=never_content), *[loader("bags")] * 2)
    assert run.optimizers[0].param_groups[0]["lr"] == pytest.approx(1e-3)


def test_omega_rises_to_the_heads_own_and_no_further(monkeypatch):
    module, seen = build("bags", optimizer=Adam, first_omega=1.0), []
    score = module.head.score_labels
    monkeypatch.setattr(
        module.head, "score_labels", lambda *a, omega: seen.append(omega) or score(*a, omega=omega)
    )
    trainer(max_epochs=2).fit(module, loader("bags"))
    assert seen == pytest.approx([1 + step / 8 for step in range(8)])


def test_the_users_seed_decides():
    def drawn(seed):
        module, watch = build("bags", Strided(0.5)), Watch(lambda *_: torch.rand(()).item())
        seed_everything(seed, verbose=False)
        trainer(max_epochs=1, callbacks=[watch], enable_checkpointing=False).fit(module, loader("bags"))
        return watch.seen[-1]

    assert drawn(1) == drawn(1) != drawn(2)


@pytest.mark.parametrize("optimizer", [None, partial(Adam, lr=0.01)])
def test_a_pretrained_encoder(optimizer):
    def moved(**options):
        torch.manual_seed(0)
        module = build("bags", optimizer=optimizer, **options)
        before = {name: value.clone() for name, value in module.state_dict().items()}
        trainer(max_epochs=1).fit(module.train(), loader("bags"))
        return {name: (value - before[name]).abs().max() for name, value in module.state_dict().items()}

    frozen, slow, plain = moved(freeze_encoder=True), moved(encoder_learning_rate=1e-5), moved()
    assert {name.split(".")[0] for name, change in frozen.items() if change > 0} == {"head"}
    assert 0 < slow["encoder.layers.0.weight"] < 0.01 * plain["encoder.layers.0.weight"]
    assert slow["head.linear.weight"] > 0.5 * plain["head.linear.weight"]


def test_a_timeline_learns_from_a_mixture_of_labels():
    """The first activity is known from bags and the second from a diary. They overlap, so each has a head."""
    examples = []
    for i in range(16):
        (first, inside, _), (second, during, start) = (
            signal(i, 0 if i % 2 else None),
            signal(i + 5, 1 if i % 3 else None),
        )
        reports = {"start": [start], "end": [start + 4]} if i % 3 else {"start": [], "end": []}
        example = {"x": first + second, "labels": [i % 2, -1], "reports": [{}, reports]}
        examples.append(example | {"frames": torch.cat([inside, during], 1)})
    data = torch.utils.data.DataLoader(examples, 4, collate_fn=collate)
    module = TimelineModule(Strided(), [nn.TimelineHead(WIDTH, 1, 3.0), timeline()], rate=RATE)
    run = trainer(max_epochs=12)
    run.fit(module, data)
    assert run.test(module, data, verbose=False)[0]["test_frame_f1"] > 0.85
    assert module.head[1].reporters["start"].noise.scale < 0.3  # It began at 0.4, and the diary is exact.


@pytest.mark.parametrize("way", ["end to end", "known frames"])
def test_a_timeline_learns_in_other_ways(way):
    examples = [bag(i) for i in range(16)]
    if way == "known frames":  # Every twentieth sample, and no bag.
        examples = [
            {
                "x": one["x"],
                "frames": one["frames"],
                "known": torch.where(torch.arange(len(one["x"]))[:, None] % 20 == 2, one["frames"], -1),
            }
            for one in examples
        ]
    data = torch.utils.data.DataLoader(examples, 4, collate_fn=collate)
    module, run = build("timeline of bags", end_to_end=way == "end to end"), trainer(max_epochs=12)
    run.fit(module, data)
    assert run.test(module, data, verbose=False)[0]["test_frame_f1"] > 0.7
