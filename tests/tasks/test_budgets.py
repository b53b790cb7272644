"""Budgets of simulated animals, whose true shares are known."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import binomtest

from torch_wsar.data import Clock, DataError, Label, ReadOptions, Recording
from torch_wsar.metrics.intervals import across_subjects, wilson
from torch_wsar.tasks.budgets.budget import time_budget
from torch_wsar.tasks.budgets.estimation import Estimate
from torch_wsar.tasks.budgets.spot_checks import draw_moments, read_answers
from torch_wsar.tasks.core.predictions import Prediction, blank_taps, decide

NAMES = ["graze", "rest", "drink"]
HOUR, DAY = 3600.0, 86400.0


def predicted(name, classes, step=10.0, first=0.0, clock=None, sure=0.97):
    """Class 0 is the background, and -1 has no data."""
    times = first + step * np.arange(len(classes))
    chances = np.where(classes[:, None] == np.arange(1, 4), sure, (1 - sure) / 3).astype(np.float32)
    chances[classes < 0] = np.nan
    recording = Recording(
        np.append(times, times[-1] + step / 2), np.zeros((len(times) + 1, 1)), ["x"], name, clock or Clock()
    )
    prediction = Prediction(recording, NAMES, times, step, chances, likeliest=True)
    for column, flags in enumerate(decide(chances, True).T):
        prediction.add_runs(column, flags)
    return prediction


class Herd:
    """The model takes resting for grazing as often as each animal's ``errors`` says. Drinking is rare."""

    def __init__(self, errors):
        rng, self.truth, self.predictions = np.random.default_rng(0), {}, []
        for i, error in enumerate(errors):
            true = rng.choice(4, 60 + 20 * i, p=[0.2, 0.25, 0.535, 0.015])
            seen = np.where((true == 2) & (rng.random(len(true)) < error), 1, true)
            self.truth[f"cow{i}"] = true.repeat(8)
            self.predictions.append(predicted(f"cow{i}", seen.repeat(8)))
        self.groups = {name: name for name in self.truth}

    def answers(self, count, seed, hidden=lambda name, frame: False):
        answers = {}
        for place, times in draw_moments(self.predictions, self.groups, count, seed).items():
            name = f"cow{place}"
            for time, frame in zip(times.tolist(), (times // 10).astype(int), strict=True):
                said = {NAMES[self.truth[name][frame] - 1]} if self.truth[name][frame] else set()
                answers.setdefault(name, {})[time] = None if hidden(name, frame) else said
        return answers

    def budget(self, answers, width=0.05):
        return time_budget(self.predictions, self.groups, answers, width)

    def shares(self, *names):
        classes = np.concatenate([self.truth[name] for name in names or self.truth])
        return np.bincount(classes, minlength=4)[1:] / len(classes)


def columns(budget, group=None):
    rows = budget.table.filter(pl.col("group").eq_missing(group))
    return (rows[name].to_numpy() for name in ("share", "low", "high"))


@pytest.mark.parametrize(("right", "count"), [(6, 9), (0, 200), (200, 200), (3, 1000)])
def test_wilsons_interval_is_scipys(right, count):
    assert wilson(right / count, count) == pytest.approx(binomtest(right, count).proportion_ci(0.9, "wilson"))


def test_intervals_across_subjects_hold_when_subjects_differ():
    rng, held, naive = np.random.default_rng(0), [], []
    for _ in range(400):
        shares = rng.binomial(50, rng.beta(3, 2, 6)) / 50
        _, low, high = across_subjects(shares, np.full(6, 50.0), 300)
        held.append(low <= 0.6 <= high)
        naive.append(np.searchsorted(wilson(shares.mean(), 300), 0.6) == 1)
    assert np.mean(held) >= 0.86
    assert np.mean(naive) < 0.6


@pytest.mark.parametrize(("errors", "most"), [([0.02] * 4, 0.6), ([0, 0.1, 0.9, 1], 1.0), ([1] * 4, 1.0)])
def test_intervals_hold_the_truth_and_are_narrower_than_the_checks_alone(errors, most):
    herd, held, estimates, widths = Herd(errors), [], [], []
    for seed in range(60):
        budget = herd.budget(herd.answers(200, seed))
        share, low, high = columns(budget)
        _, own_low, own_high = columns(budget, "cow3")
        true, own = herd.shares(), herd.shares("cow3")
        held.append([(low <= true) & (true <= high), (own_low <= own) & (own <= own_high)])
        estimates.append(share)
        widths.append(high - low)
    assert (np.mean(held, (0, 2)) >= 0.88).all()
    assert np.mean(estimates, 0) == pytest.approx(herd.shares(), abs=0.01)
    assert np.sum(np.mean(widths, 0)) <= most * np.diff(wilson(herd.shares(), 200), axis=0).sum()


def test_without_checks_there_is_the_models_word_and_no_interval():
    herd = Herd([1, 1])
    budget = herd.budget(None)
    share, low, high = columns(budget)
    assert share == pytest.approx([herd.shares()[:2].sum(), 0, herd.shares()[2]], abs=1e-5)
    assert np.isnan([low, high]).all()
    assert "no intervals" in budget.words[0]


def test_what_cannot_be_told_does_not_bias_the_rest():
    herd = Herd([0.05] * 3)
    answers = [
        herd.answers(200, seed, lambda name, frame: herd.truth[name][frame] == 1) for seed in range(20)
    ]
    shares = np.mean([next(columns(herd.budget(own))) for own in answers], 0)
    assert shares[1:] == pytest.approx(herd.shares()[1:] / (1 - herd.shares()[0]), abs=0.015)


def test_more_checks_give_the_wanted_width():
    herd = Herd([0.3] * 6)
    more = herd.budget(herd.answers(200, 0), 0.04).table["more_checks"][1]
    _, low, high = columns(herd.budget(herd.answers(200 + more, 1)))
    assert high[1] - low[1] == pytest.approx(0.04, rel=0.15)


def test_checks_give_the_accuracy_and_recalibrate():
    herd = Herd([0.8] * 4)
    found = np.concatenate([one.probabilities.argmax(1) + 1 for one in herd.predictions])
    true = np.concatenate(list(herd.truth.values()))
    accuracy = np.mean((found == true) | (true == 0))
    budget = herd.budget(herd.answers(400, 0))
    assert budget.accuracy.low < accuracy < budget.accuracy.high < 0.7
    before, after = herd.predictions[0], budget.recalibration(herd.predictions[0])
    assert [one[:3] for one in after.segments] == [one[:3] for one in before.segments]
    confidence = {
        name: np.mean([one.confidence for one in after.segments if one.label == name]) for name in NAMES
    }
    assert confidence["graze"] == pytest.approx(
        (true[found == 1][true[found == 1] > 0] == 1).mean(), abs=0.06
    )
    assert confidence["rest"] > 0.9


@pytest.mark.parametrize("clock", [Clock("date"), Clock("epoch", zone="Asia/Kolkata"), Clock()])
def test_missing_nights_do_not_shorten_sleep(clock):
    day = np.where(np.arange(1440) < 480, 2, 1)
    classes = np.concatenate([day, *[np.where(day == 2, -1, day)] * 2])
    share, *_ = columns(
        time_budget([predicted("a", classes, 60.0, 20000 * DAY, clock)], {"a": "a"}, None, 0.05)
    )
    assert share == pytest.approx([2 / 3, 1 / 3, 0], abs=1e-4)


def test_a_groups_dated_recordings_fill_each_others_gaps_and_undated_ones_count_for_their_length():
    pieces = [(2, 0, 8), (1, 8, 16), (1, 32, 16)]
    for clock, rest in ((Clock("date"), 1 / 3), (Clock(), 1 / 5)):
        predictions = [
            predicted(str(first), np.full(60 * hours, own), 60.0, 20000 * DAY + first * HOUR, clock)
            for own, first, hours in pieces
        ]
        budget = time_budget(predictions, dict.fromkeys(("0", "8", "32"), "ann"), None, 0.05)
        assert next(columns(budget, "ann"))[1] == pytest.approx(rest, abs=1e-4)
        assert budget.table["hours"][0] == 40


def test_checks_are_spread_over_the_time_that_has_data():
    predictions = [predicted("a", np.repeat([1, -1, 2], 100)), predicted("b", np.full(600, 1))]
    times = draw_moments(predictions, {"a": "a", "b": "b"}, 40, 0)
    assert [len(own) for own in times.values()] == [10, 30]
    assert not ((times[0] > 1000) & (times[0] < 2000)).any()
    assert times[1].tolist() != draw_moments(predictions, {"a": "a", "b": "b"}, 40, 1)[1].tolist()


def filled(herd, count=120):
    table = blank_taps(herd.predictions, draw_moments(herd.predictions, herd.groups, count, 0))
    labels = [own and min(own) for answers in herd.answers(count, 0).values() for own in answers.values()]
    return table.with_columns(label=pl.Series([label or None for label in labels]))


def test_answers_are_read_as_they_were_meant(tmp_path):
    herd = Herd([0.1, 0.1])
    table = filled(herd)
    table[0, "label"], table[1, "label"] = "?", "graze | drink"
    table.reverse().write_csv(tmp_path / "checks.csv", separator=";", include_bom=True)
    wanted = herd.answers(120, 0)
    wanted["cow0"] |= {table["time"][0]: None, table["time"][1]: {"graze", "drink"}}
    assert read_answers(tmp_path / "checks.csv", herd.predictions, ReadOptions()) == wanted


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (pl.lit(None, pl.String), "Nobody has corrected or filled in"),
        (pl.when(pl.int_range(pl.len()) < 60).then("label"), "from here on no check has a label"),
        (pl.col("label").replace("rest", "rset"), "does not know 'rset'"),
        (pl.lit("?"), "No spot check of these recordings has an answer"),
    ],
)
def test_answers_that_would_mislead_are_refused(spoil, message):
    herd = Herd([0.1, 0.1])
    with pytest.raises(DataError, match=message):
        herd.budget(read_answers(filled(herd).with_columns(label=spoil), herd.predictions, ReadOptions()))


def test_checks_that_the_model_was_given_or_chose_are_refused():
    herd = Herd([0.1, 0.1])
    table = filled(herd)
    herd.predictions[0].given = [Label("cow0", ("rest",), table["time"][0], table["time"][0], "during_some")]
    with pytest.raises(DataError, match="among the labels too"):
        read_answers(table, herd.predictions, ReadOptions())
    herd.predictions[0].probabilities[:30] = 0.25
    with pytest.raises(DataError, match="where the model is in doubt"):
        herd.budget({"cow0": {10.0 * frame + 5: {"rest"} for frame in range(30)}})


def test_a_group_that_no_check_was_drawn_from_is_left_out_of_the_whole():
    herd = Herd([0, 1])
    budget = herd.budget({"cow0": herd.answers(200, 0)["cow0"]})
    assert next(columns(budget)) == pytest.approx(herd.shares("cow0"), abs=0.02)
    assert "No check was drawn from cow1" in budget.words[-1]
    assert budget.table.filter(group="cow1")["low"].null_count() == 3


def test_the_growth_wanted_narrows_the_interval_of_an_activity_that_no_check_has_seen():
    found = Estimate(np.array([0.04]), 50, np.ones(1), np.zeros(1))
    low, high = found._replace(checks=50 * found.growth_for(0.05)[0]).interval
    assert (low[0], high[0]) == (0, pytest.approx(0.05, abs=1e-3))
