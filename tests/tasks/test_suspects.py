"""What a forest suspects bags of leaving out, before any training."""

from unittest import mock

import numpy as np
import pytest
import torch

from torch_wsar.data import Recording
from torch_wsar.lightning.teaching import BAGS, SOURCES
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.timeline import suspects
from torch_wsar.tasks.timeline.suspects import Suspects, set_aside, suspect_omissions
from torch_wsar.tasks.timeline.windows import Window

ROWS = 64


def study(present, named, channels=None):
    """Each activity raises its own channel for a quarter of the bag."""
    count, activities = present.shape
    values = np.random.default_rng(0).normal(size=(count, ROWS, 2)).astype(np.float32)
    for a, channel in enumerate(channels or range(activities)):
        values[present[:, a], 16 * a : 16 * (a + 1), channel] += 4
    recording = Recording(np.arange(count * ROWS, dtype=float), values.reshape(-1, 2), ["x", "y"])
    schema = Schema(list("ab")[:activities], ["x", "y"], 1.0, [0.0, 0.0], [1.0, 1.0])
    labels = [Window({"labels": own.astype(int)}, None, None) for own in named]
    return [Example(recording, ROWS * i, ROWS * (i + 1), own) for i, own in enumerate(labels)], schema


def drawn(count, chances, left_out):
    rng = np.random.default_rng(1)
    present = rng.random((count, len(chances))) < chances
    return present, present & (rng.random(present.shape) >= left_out)


@pytest.mark.parametrize("left_out", [0.18, 0.3, 0.35])
def test_omissions_are_suspected_and_true_absences_are_not(left_out):
    present, named = drawn(200, [0.3, 0.3], left_out)
    suspected = suspect_omissions(*study(present, named))
    assert suspected[present & ~named].mean() > 0.6
    assert suspected[~present].mean() < 0.03
    assert not suspected[named].any()


@pytest.mark.parametrize(("count", "absent"), [(100, 70), (100, 20), (24, 3)])
def test_sound_bags_are_not_suspected_however_few_lack_the_activity(count, absent):
    present = (np.arange(count) >= absent)[:, None]
    assert not suspect_omissions(*study(present, present)).any()


@pytest.mark.parametrize("left_out", [0.05, 0.2])
def test_where_an_activity_is_in_every_bag_all_omissions_are_suspected(left_out):
    present, named = drawn(120, [1.0], left_out)
    assert not named.all()
    assert (suspect_omissions(*study(present, named)) == ~named).all()


def test_no_more_omissions_than_the_forest_s_own_mistakes_are_left_to_the_encoder():
    present, named = drawn(200, [0.3, 0.3], 0.1)
    assert (present & ~named).any()
    assert not suspect_omissions(*study(present, named)).any()


def test_an_activity_that_the_forest_cannot_see_casts_no_suspicion():
    _, named = drawn(200, [0.15, 0.15], 0.0)
    assert not suspect_omissions(*study(named & [True, False], named)).any()


def test_a_signal_that_shows_nothing_leaves_most_absences_as_facts():
    _, named = drawn(120, [0.5], 0.0)
    suspected = suspect_omissions(*study(np.zeros_like(named), named))
    assert suspected[~named].mean() < 0.5


def test_the_bags_that_part_two_lookalikes_are_seldom_suspected(monkeypatch):
    present = np.array([[1, 1]] * 2 + [[1, 0]] * 24 + [[0, 1]] * 24 + [[0, 0]] * 50, bool)
    alike = study(present, present, channels=[0, 0])
    assert suspect_omissions(*alike)[:50].sum() < 5
    monkeypatch.setattr(suspects, "_DISTINCT", 0.0)
    assert suspect_omissions(*alike)[:50].sum() > 15


def test_a_bag_is_not_suspected_for_its_missing_data():
    present, named = drawn(160, [0.5], 0.35)
    bags, schema = study(present, named)
    for bag in np.flatnonzero(~present)[:10]:
        bags[0].recording.values[ROWS * bag + 1 : ROWS * (bag + 1)] = np.nan
    suspected = suspect_omissions(bags, schema)
    assert suspected[present & ~named].any()
    assert not suspected[np.flatnonzero(~present)[:10]].any()


def test_the_same_bags_are_judged_once_and_alike_in_any_order(monkeypatch):
    bags, schema = study(*drawn(40, [0.5], 0.4))
    windows = [bags[0]._replace(last=1, target=Window({}, None, None)), *bags]
    backwards = Suspects(schema).among(windows[::-1])
    monkeypatch.setattr(suspects, "suspect_omissions", mock.Mock(wraps=suspect_omissions))
    kept = Suspects(schema)
    assert set(kept.among(windows)) == {len(bags) - i for i in backwards}
    assert kept.among(windows[::-1]) == backwards
    assert backwards
    assert len(bags) not in backwards  # That window is no bag.
    assert suspects.suspect_omissions.call_count == 1
    assert not kept.among(windows[:10])  # Too few to tell.


def test_only_the_bag_s_word_on_the_suspected_activity_is_set_aside():
    hints = torch.zeros(SOURCES, 1, 5, 3)
    unknown = set_aside(hints, torch.tensor([False, True])).isnan()
    assert unknown[BAGS, 0, :, 2].all()
    assert unknown.sum() == 5
    assert not hints.any()
