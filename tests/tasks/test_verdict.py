"""Hand-worked cases of held-out labels, and the flag for recordings that are unlike training's."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import same_color

from tests.tasks.test_budgets import predicted
from torch_wsar.data import Corpus, Recording, Span
from torch_wsar.report.timeline import timeline_plot
from torch_wsar.tasks.core.novelty import measure_usual, with_novelty
from torch_wsar.tasks.core.predictions import Case
from torch_wsar.tasks.core.schema import measure_schema
from torch_wsar.tasks.scoring.cases import event_cases, log_cases, span_cases
from torch_wsar.tasks.scoring.verdict import GOOD, UNCLEAR, USELESS, judge

#: Grazing from 100 to 200 s, resting from 200 to 300 and from 600 to 700, and no data from 800 on.
DAY = predicted("a", np.repeat([0, 1, 2, 0, 0, 0, 2, 0, -1, -1], 10))


def answers(cases):
    return [("".join(one.said), "".join(one.found)) for one in cases]


def test_a_stretch_gets_what_fills_most_of_it():
    spans = [Span(90, 210, "graze"), Span(260, 360, "rest"), Span(850, 950, "rest")]
    assert answers(span_cases(DAY, spans, DAY.labels, False)) == [("graze", "graze"), ("rest", "")]
    pause = span_cases(DAY, spans, DAY.labels, True)[2:]
    assert [(one.start, one.end, one.right) for one in pause] == [(360, 850, True)]


def test_a_log_is_matched_in_order():
    assert answers(log_cases(DAY, ["drink", "graze", "rest"])) == [
        ("drink", ""),
        ("graze", "graze"),
        ("rest", "rest"),
        ("", "rest"),
    ]


def test_events_are_judged_in_windows():
    prediction = replace(DAY, repetitions=[Span(time, time, "drink") for time in (130, 720)])
    found = answers(event_cases(prediction, "drink", np.array([100.0, 500.0]), 50))
    assert found[:2] == [("drink", "drink"), ("drink", "")]
    assert sorted(found[2:]) == [("", "")] * 4 + [("", "drink")]  # From 150 to 450, and from 550 to 750.


def taps(recording, *counted):
    return [
        Case(recording, "tap", 5.0, 5.0, (said,), (found,))
        for count, said, found in counted
        for _ in range(count)
    ]


def test_six_of_nine_is_said_in_words():
    verdict = judge(
        taps("a", (4, "graze", "graze"), (2, "rest", "rest"), (3, "rest", "graze")), [DAY], {"a": "ann"}
    )
    assert "6 of 9 taps" in verdict.words[-1]
    assert "Always answering rest agrees with 5" in verdict.words[-1]
    assert verdict.activities.select("labelled", "found", "false_alarms").rows() == [
        (4, 4, 3),
        (5, 2, 0),
        (0, 0, 0),
    ]
    assert verdict.activities["f1"].to_list() == pytest.approx([8 / 11, 4 / 7, 0], abs=1e-3)
    assert verdict.activities["trivial"].to_list() == pytest.approx([8 / 13, 10 / 14, 0], abs=1e-3)
    assert verdict.activities["against_trivial"].to_list() == [UNCLEAR, USELESS, UNCLEAR]
    assert verdict.groups.select("group", "labels", "right").rows() == [("ann", 9, 6)]
    assert verdict.labels["right"].to_list() == [True] * 6 + [False] * 3


def test_a_wrong_label_is_marked_on_both_of_its_rows():
    def red_rows(mistakes):
        bars = timeline_plot(replace(DAY, mistakes=mistakes), 0, 1000).axes[1].collections
        return sum(
            len(one.get_paths()) for one in bars if same_color(one.get_facecolor()[:1, :3], ["tab:red"])
        )

    assert (red_rows([]), red_rows(taps("a", (1, "rest", "graze")))) == (0, 2)


def test_groups_that_differ_leave_the_verdict_open():
    predictions, groups = (
        [predicted(name, np.zeros(5, int)) for name in "abcd"],
        {name: name for name in "abcd"},
    )

    def verdict(wrong):
        cases = [
            taps(
                name,
                (40, "graze", "graze"),
                (40, "drink", "drink"),
                (40 - own, "rest", "rest"),
                (own, "rest", "drink"),
            )
            for name, own in zip(groups, wrong, strict=True)
        ]
        return judge([one for own in cases for one in own], predictions, groups)

    alike, unlike = verdict([10] * 4), verdict([0, 0, 0, 40])
    assert alike.activities["f1"].to_list() == unlike.activities["f1"].to_list()
    assert [one.activities["against_trivial"][1] for one in (alike, unlike)] == [GOOD, UNCLEAR]
    assert alike.words[0].startswith("It worked for all 3")


def test_a_sensor_worn_upside_down_is_flagged_and_drawn_first():
    rng = np.random.default_rng(0)

    def wearer(name, up=1.0):
        moving = rng.random(60).repeat(50)[:, None] > 0.5
        values = rng.normal(0, 0.05 + 0.5 * moving, (3000, 3)) + rng.normal([0, 0, up], 0.1)
        return Recording(np.arange(3000) / 10, values.astype(np.float32), ["x", "y", "z"], name)

    corpus = Corpus(
        "unlabelled", {name: wearer(name) for name in "abcdefgh"}, {name: name for name in "abcdefgh"}, []
    )
    schema = measure_schema(corpus, [])
    schema.usual = measure_usual(corpus, schema)
    found = [
        with_novelty(replace(DAY, recording=wearer("new", up)), schema).novelty for up in [1] * 20 + [-1]
    ]
    assert np.mean(np.array(found[:20]) > 1) < 0.3
    assert found[20] > 2
    schema.usual["doubt"] = 0.05
    sure, unsure = (
        replace(predicted("a", np.ones(9, int), sure=own), recording=wearer("a")) for own in (0.97, 0.8)
    )
    assert with_novelty(sure, schema).novelty < 1 < with_novelty(unsure, schema).novelty
    assert measure_usual(corpus.only({"a"}), schema) is None
