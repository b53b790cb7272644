"""The trained counter on sets that are unlike those it learned from."""

import numpy as np
import polars as pl
import pytest
import torch

from tests import examples
from torch_wsar import nn
from torch_wsar.data import DataError, Label, Recording
from torch_wsar.fit.slips import fit_slips
from torch_wsar.tasks import load_task, predict
from torch_wsar.tasks.sets.dataset import Sets
from torch_wsar.tasks.sets.predictor import Counter


@pytest.fixture(scope="module")
def counter(trained):
    return load_task(trained("sets", "trainer.epochs=4")[0])


def recording(seconds, spans, period=2.0):
    table = examples.signal(np.random.default_rng(1), seconds, spans, period)
    return Recording(
        table["time"].to_numpy(), table.drop("time").to_numpy().astype("f"), examples.CHANNELS, "new"
    )


@pytest.mark.parametrize("count", [1, 2])
def test_very_few_repetitions(counter, count):
    (segment,) = counter.predict(recording(14, [(5, 5 + 2 * count, "curl")])).segments
    assert (segment.label, segment.repetitions) == ("curl", count)
    assert (segment.start, segment.end) == pytest.approx((5, 5 + 2 * count), abs=1.0)


def test_a_pause_lies_in_the_set_and_in_no_repetition(counter):
    found = counter.predict(recording(30, [(3, 11, "press"), (17, 27, "press")]))
    assert [segment.repetitions for segment in found.segments] == [9]
    assert not any(lap.start < 14 < lap.end for lap in found.repetitions)


def test_an_exercise_that_it_has_not_seen_is_counted(counter):
    new = recording(24, [(4, 19.6, "curl")], 1.3)
    new.values[:] = new.values[:, [2, 1, 4, 5, 3, 0]] * [1, 1, -1, 1, 1, -1]
    (segment,) = counter.predict(new).segments
    assert (segment.repetitions, segment.clear_cycle) == (12, True)


def test_missing_samples_are_bridged(counter):
    gappy = recording(24, [(4, 20, "curl")])
    gappy.values[200:210] = np.nan
    found = counter.predict(gappy)
    assert found.segments[0].repetitions == 8
    assert np.isnan(found.probabilities).any()


def test_a_set_with_no_clear_cycle_is_flagged(counter, caplog):
    assert predict(counter, recording(20, [(4, 16, "curl")])).counts["clear_cycle"].all()
    assert "no clear cycle" not in caplog.text
    fidgeting = recording(20, [])
    fidgeting.values[:] += np.repeat(np.random.default_rng(0).normal(size=(80, 6)), 5, 0)
    assert not predict(counter, fidgeting).counts["clear_cycle"].any()
    assert "1 of 1 sets have no clear cycle" in caplog.text


def test_a_given_count_is_obeyed_or_refused(counter):
    plain = recording(20, [(4, 16, "curl")])
    assert len(counter.predict(plain, [Label("new", ("curl",), repetitions=7)]).repetitions) == 7
    with pytest.raises(DataError, match="too short to hold"):
        counter.predict(plain, [Label("new", ("curl",), repetitions=99)])


def test_a_long_set_is_counted_from_samples(counter, monkeypatch):
    monkeypatch.setattr("torch_wsar.fit.tally.MOST_WORK", 10)
    (segment,) = counter.predict(recording(24, [(4, 20, "curl")])).segments
    assert segment.repetitions == max(segment.counts, key=segment.counts.get) == 8


def write_sets(root, make):
    """``make`` gives a set's spans, from its start and count, and the count on its label."""
    rng, recordings, labels = np.random.default_rng(0), {}, []
    for i in range(20):
        count = 2 * int(rng.integers(4, 8))
        spans, written = make(rng, count)
        recordings[f"set{i:02d}"] = examples.signal(rng, 6 + 2 * count, spans)
        labels.append({"recording": f"set{i:02d}", "group": i // 2, "label": "lunge", "repetitions": written})
    examples.write(root, recordings, labels, [])
    (root / "truth.csv").unlink()
    return ["experiment=sets", f"data.root={root}", "test_every=2", "trainer.structure_learning_rate=0.15"]


@pytest.mark.parametrize("sides_in_one", [1, 2])
def test_the_labels_decide_whether_each_side_is_a_repetition(tmp_path, no_report, sides_in_one):
    def alternating(rng, count):
        sides = [(3 + 2 * i, 5 + 2 * i, ("curl", "press")[i % 2]) for i in range(count)]
        return sides, count // sides_in_one

    assert examples.run(tmp_path / "run", *write_sets(tmp_path / "data", alternating))["reps_exact"] == 1


@pytest.mark.slow
def test_careless_labels_make_the_counts_less_sure(trained, tmp_path, no_report):
    def careless(rng, count):
        return [(3, 3 + 2 * count, "curl")], count + int(rng.choice([-1, 0, 0, 1]))

    options = write_sets(tmp_path / "data", careless)
    metrics = examples.run(tmp_path / "run", *options)
    assert metrics["reps_exact_expected"] < 0.7 < trained("sets")[1]["reps_exact_expected"]
    chances = (
        pl.read_csv(tmp_path / "run" / "counts.csv")
        .group_by("recording")
        .agg(pl.sum("probability"))["probability"]
    )
    assert chances.to_numpy() == pytest.approx(1, abs=0.01)


def test_slips_are_recovered_from_spared_counts():
    head, wanted = nn.CycleCounter(4, 2), np.array([0.05, 0.15, 0.6, 0.15, 0.05])
    rng = np.random.default_rng(0)
    laps = torch.zeros(20).index_put((torch.tensor([9, 10]),), torch.tensor([0.3, 0.7]))
    counts = rng.choice([9, 10], 3000, p=[0.3, 0.7]) + rng.choice(5, 3000, p=wanted) - 2
    fit_slips(head, [(laps, count) for count in counts.tolist()])
    assert head.slips().exp().tolist() == pytest.approx(wanted, abs=0.02)
    fit_slips(head, [(laps, 10)] * 50 + [(laps, 30)] * 50)
    assert head.slips().exp()[2] < 0.55


def test_spared_counts_are_not_trained_on(roots, tmp_path, no_report, monkeypatch):
    monkeypatch.setattr("torch_wsar.tasks.sets.recipe._LEAST_SPARED", 1)
    taught, checked, draw = set(), [], Sets.draw

    def watched(task, example, rng):
        drawn = draw(task, example, rng)
        if drawn["repetitions"] >= 0:
            taught.add(example.recording.name)
        return drawn

    monkeypatch.setattr(Sets, "draw", watched)
    monkeypatch.setattr(Counter, "laps", lambda _, one, label: checked.append(one.name) or torch.ones(1))
    examples.run(tmp_path, "experiment=sets", f"data.root={roots['sets']}", "trainer.epochs=1")
    assert (len(taught), len(checked), len(taught | set(checked))) == (7, 1, 8)
    assert load_task(tmp_path).head.slips().exp()[2] < 0.8
