"""Choosing among candidates, averaging the good ones, and adapting the result to one person."""

import copy

import numpy as np
import polars as pl
import pytest
import torch

import torch_wsar as wsar
from tests import examples
from tests.api.test_export import check_elsewhere
from torch_wsar.api.configs import keys_in
from torch_wsar.cli.program import read_config
from torch_wsar.data import read_dataset
from torch_wsar.nn import StatisticsEncoder
from torch_wsar.nn.windows import _moving_means
from torch_wsar.tasks.runs import choosing
from torch_wsar.tasks.runs.choosing import tuned, weights_of
from torch_wsar.tasks.runs.recipes import _EFFORT, settle
from torch_wsar.tasks.timeline.aligning import aligned_corpus
from torch_wsar.tasks.timeline.averaging import Tuning, average_into, mean_of, said_of

QUICK = {"epochs": 4, "steps_per_epoch": 20, "progress": False}


class Blind(torch.nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.features = torch.nn.Parameter(torch.randn(4))

    def forward(self, x):
        return self.features.expand(*x.shape[:2], -1)


@pytest.fixture(scope="module")
def chosen(tmp_path_factory):
    """Two activities that differ only in a mean, which the noise hides from all but a wide window."""
    rng, root, recordings, truth = np.random.default_rng(0), tmp_path_factory.mktemp("faint"), {}, []
    for name in ("p1", "p2", "p3", "p4", "p5"):
        values = rng.normal(size=(3000, 2))
        for start, label in zip(
            range(100, 3000, 300), rng.permutation(["up", "down"] * 5).tolist(), strict=True
        ):
            values[start : start + 150] += [4, 0.3 if label == "up" else -0.3]
            truth.append((name, start / 5, start / 5 + 30, label))
        recordings[name] = pl.DataFrame({"time": np.arange(3000) / 5, "a": values[:, 0], "b": values[:, 1]})
    taps = [
        {"recording": name, "time": start + 15, "label": label, "kind": "during"}
        for name, start, _, label in truth
    ]
    examples.write(root, recordings, taps, truth)
    blind = {"blind": {"encoder": {"_target_": f"{__name__}.Blind"}}}
    return root, wsar.train(
        root, trainer=QUICK, candidates=blind, effort=4, output=root.parent / "chosen", taps="every"
    )


@pytest.mark.slow
def test_the_wide_candidates_win_where_only_they_can_see(chosen):
    root, model = chosen
    found = {one["candidate"]: one for one in model.record["settings"]["candidates"]}
    assert list(found) == ["first", "blind", "long", "long statistics"]
    assert found["blind"]["weight"] == 0
    assert found["blind"]["score"] < 0.5 < found["first"]["score"] < found["long statistics"]["score"]
    assert sum(one["weight"] for one in found.values()) == pytest.approx(1)
    single = wsar.train(root, trainer=QUICK, effort=1, taps="every")
    assert not single.record["settings"]["candidates"]
    assert model.metrics["frame_ap"] > single.metrics["frame_ap"]
    assert "<td>long statistics</td>" in (root.parent / "chosen" / "report.html").read_text()
    assert "4 candidate networks" in model.methods


@pytest.mark.slow
def test_the_mean_is_saved_streamed_and_trained_on_whole(chosen, tmp_path):
    root, model = chosen
    x = pl.read_csv(root / "recordings" / "p1.csv").drop("time").to_numpy()

    def chances(one):
        return one.predict(x, rate=5).predictions["recording"].probabilities

    np.testing.assert_allclose(chances(wsar.load(path := model.save(tmp_path))), chances(model), atol=1e-6)
    stream = model.stream(lag=100)
    np.testing.assert_allclose(np.concatenate([stream.push(x), stream.finish()]), chances(model), atol=1e-3)
    still = {"epochs": 1, "steps_per_epoch": 1, "learning_rate": 0, "progress": False}
    again = wsar.train(root, start_from=path, trainer=still, model={"method": {"warm_up": 1}}, folds=0)
    np.testing.assert_allclose(chances(again), chances(model), atol=1e-5)
    stored = torch.load(path, weights_only=True)
    stored["settings"]["framing"]["others"][0]["encoder"]["width"] = {"_target_": "builtins.print"}
    torch.save(stored, path)
    for use in (lambda: wsar.load(path), lambda: wsar.train(root, start_from=path, trainer=QUICK)):
        with pytest.raises(ValueError, match="not one of this library's"):
            use()


@pytest.fixture(scope="module")
def members(roots):
    """A model of bags, with a head for each activity, and two others that have learned its alignment."""
    first = wsar.train(roots["bags"], trainer=QUICK, effort=1, model={"exclusive": False})
    aligned = aligned_corpus(first.predictor, read_dataset(roots["bags"]).without_truth(), "weak", 0)
    configs = choosing.candidates(first.predictor.config)
    others = [
        choosing._learn(first.predictor, configs[name], aligned, choosing.Own())
        for name in list(configs)[1:3]
    ]
    return first, others, aligned


def test_bags_are_joined_and_aligned_without_the_truth(members, roots):
    (*_, aligned), truth = members, read_dataset(roots["bags"]).truth
    assert list(aligned.groups.values()) == list(truth)
    for found, true in zip(aligned.truth.values(), truth.values(), strict=True):
        times = np.arange(0, 180, 0.1)
        flags = [
            [{one.label for one in spans if one.start <= t < one.end} for t in times]
            for spans in (found, true)
        ]
        assert np.mean(np.equal(*flags)) > 0.9


@pytest.mark.slow
def test_the_mean_is_exported(members, roots, tmp_path):
    model = copy.deepcopy(members[0])
    average_into(model.predictor, members[1], [0.2, 0.5, 0.3], Tuning())
    model.export(tmp_path / "model.onnx", lag=4)
    check_elsewhere(model, roots["bags"], tmp_path, 4)


def test_one_linear_layer_gives_the_weighted_mean(members):
    (first, others, aligned), weights = copy.deepcopy(members), [0.2, 0.5, 0.3]
    piece, before = next(iter(aligned.recordings.values())), first.predictor.heads[0].evidence
    each = [said_of(one, piece) for one in (first.predictor, *others)]
    average_into(first.predictor, others, weights, Tuning(1.0, 2.0))
    for found in (
        said_of(first.predictor, piece),
        mean_of([(w, {"": one}) for w, one in zip(weights, each, strict=True)])[""],
    ):
        torch.testing.assert_close(
            found.logits,
            0.2 * each[0].logits + 0.5 * each[1].logits + 0.3 * each[2].logits,
            atol=1e-4,
            rtol=0,
        )
    torch.testing.assert_close(said_of(first.predictor, piece).thresholds, found.thresholds + 1)
    assert first.predictor.heads[1].evidence == first.predictor.settings.head["evidence"] == 2 * before


def test_no_candidate_is_scored_on_a_group_that_it_has_seen(members, monkeypatch):
    (first, _, aligned), pairs = members, []
    monkeypatch.setattr(choosing, "_learn", lambda _, __, seen, ___: set(seen.groups.values()))
    monkeypatch.setattr(
        choosing, "said_of", lambda seen, piece: pairs.append((seen, aligned.groups[piece.name]))
    )
    monkeypatch.setattr(choosing, "frame_f1", lambda *_: 0)
    choosing.trial(first.predictor, {}, aligned)
    assert sorted(group for seen, group in pairs if seen and group not in seen) == ["day0", "day1", "day2"]


@pytest.mark.parametrize(
    ("overrides", "effort"),
    [
        ([], 3),
        (["+candidates.mine={}"], 4),
        (["encoder.width=8"], 1),
        (["start_from=a"], 1),
        (["effort=2"], 2),
    ],
)
def test_the_usual_effort(overrides, effort, monkeypatch):
    monkeypatch.setattr("torch_wsar.tasks.runs.recipes._EFFORT", _EFFORT)  # As it was when it was imported.
    config = read_config("train", ["experiment=timeline", "data.root=.", *overrides])
    assert settle(config, None, keys_in(overrides))["effort"] == effort


def test_weights_and_tuning_follow_the_scores():
    weights = weights_of({"a": 0.5, "b": 0.48, "c": 0.4})
    assert (weights["a"] / weights["b"], weights["c"]) == (pytest.approx(np.e), 0)
    assert tuned(lambda one: -one.shift / 10 + one.evidence / 10, True) == Tuning(-1, 2.5)
    assert tuned(lambda one: one.shift / 1000 + one.evidence, False) == Tuning()


def test_moving_means_and_reach_are_those_of_a_plain_loop():
    x, encoder = torch.randn(1, 60, 2, requires_grad=True), StatisticsEncoder(2, 4, 3).eval()
    for found, reach in zip(_moving_means(x, torch.tensor([50]), 4), (4, 13, 40), strict=True):
        wanted = torch.stack([x[0, max(0, t - reach) : min(50, t + reach + 1)].mean(0) for t in range(50)])
        torch.testing.assert_close(found[0, :50], wanted)
    (gradient,) = torch.autograd.grad(encoder(x)[0, 30, 0], x)
    assert gradient[0].any(1).nonzero()[[0, -1], 0].tolist() == [30 - encoder.reach, 30 + encoder.reach]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"effort": 0}, "effort"),
        ({"candidates": {"mine": {"width": 3}}}, "candidates.mine must be"),
        ({"candidates": {"mine": {"model": {"crops": 3}}}}, "crops"),
        ({"candidates": {"mine": {"encoder": {"_target_": "no.Such"}}}}, "cannot be imported"),
    ],
)
def test_a_mistake_shows_before_any_training(settings, message):
    with pytest.raises(ValueError, match=message):
        wsar.train("nowhere", experiment="timeline", **settings)


@pytest.mark.slow
def test_taps_teach_a_persons_own_way_and_the_rest_is_kept(trained, roots, tmp_path):
    """This person's first and last minutes hold a third move, which is their way to press."""
    model, rng = wsar.load(trained("timeline")[0]), np.random.default_rng(0)
    day = examples.signal(
        rng, 180, [(10, 20, "curl"), (60, 70, "press"), (90, 100, "curl"), (150, 160, "curl")], 0.5
    )
    theirs = ~pl.col("time").is_between(30, 140)
    day = day.with_columns(
        acc_x=pl.when(theirs).then("gyro_z").otherwise("acc_x"),
        gyro_z=pl.when(theirs).then("acc_x").otherwise("gyro_z"),
        gyro_y=pl.when(theirs).then("gyro_x").otherwise("gyro_y"),
    )
    taps = pl.DataFrame({"time": [13.0, 17], "label": "press", "kind": "during", "marked": "some"})

    def found(one):
        return [
            (round(start, -1), label)
            for start, label in one.predict({"new": day}).segments["start", "label"].rows()
        ]

    before, adapted = found(model), model.adapt({"new": day}, taps)
    assert (150, "press") not in before
    assert found(wsar.load(adapted.save(tmp_path))) == [
        (10, "press"),
        (60, "press"),
        (90, "curl"),
        (150, "press"),
    ]
    assert found(model) == before
    assert set(adapted.predictor.schema.seen) > set(model.predictor.schema.seen)
    assert not adapted.metrics
    with pytest.raises(ValueError, match="Only a timeline"):
        wsar.load(trained("sets")[0]).adapt({"new": day}, taps)
