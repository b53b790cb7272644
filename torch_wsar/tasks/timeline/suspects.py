"""Set aside, before the encoder has learned anything, what bags may have left out.

An encoder soon learns an omission by heart, and then cannot show that it is one. So a forest judges each bag
without having seen it, and the hints do not rule out what it suspects. The forest is rough, but it decides
nothing: to the encoder those bags are then new, and it judges them itself in the second stage.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import mannwhitneyu
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from torch import Tensor

from torch_wsar.kernels.jit import Array
from torch_wsar.lightning.teaching import BAGS
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.timeline.forgetting import plainest_part, plainest_ruled_out, share_left_out
from torch_wsar.tasks.timeline.moments import describe

# Fewer bags than this show no share.
_FEWEST_BAGS = 20
# About so many moments stand for all of the bags, within these bounds for each.
_MOMENTS, _FEWEST_MOMENTS, _MOST_MOMENTS = 25_000, 16, 64
_FOLDS, _TREES, _LEAF = 5, 20, 10
# A split chooses among half of the features, but among no more than this many.
_MOST_TRIED = 24
# The forest's own mistakes make sound bags seem to leave out up to about this share. Those are the bags that
# the encoder has most to learn from, so below it none is picked out.
_MISTAKEN = 0.15
# Above it, so many are suspected for each bag that names the activity.
_SUSPECTED = 1 / 3
# An activity that seems to be left out more often than this is one that the forest cannot see.
_UNSEEN = 0.7
# If more than this share of all bags lack an activity, they are not all omissions.
_MOST_LEFT_OUT = 0.3
# What is suspected must be this many times as likely as anything that the bag names, at the same moments.
# Otherwise they may be lookalikes, and only such bags can part them.
_DISTINCT = 1.5
# The bags that name an activity differ from the others if they are plainer at this p-value, or in this share
# of all pairs. A handful of bags can show only the second.
_SIGNIFICANT, _CLEAR = 0.01, 0.75


def _features(bags: Sequence[Example], schema: Schema) -> Array:
    """``[bags, moments, features]``"""
    count = int(np.clip(_MOMENTS // len(bags), _FEWEST_MOMENTS, _MOST_MOMENTS))
    places, features = (np.arange(count) + 0.5) / count, []
    for bag in bags:
        rows = bag.last - bag.first
        features.append(describe(bag.recording, schema, bag.first + (places * rows).astype(int), rows))
    return np.stack(features)


def _chances_of_being_named(features: Array, named: Array) -> Array:
    """``[bags, moments, activities]`` from a forest that has not seen the bag; zero without data."""
    with_data, features = np.isfinite(features).any(2), np.nan_to_num(features)
    bags = np.nonzero(with_data)[0]  # That of each moment.
    folds = PredefinedSplit(bags % _FOLDS)
    chances = np.zeros((*with_data.shape, named.shape[1]))
    if folds.get_n_splits() > 1:
        tried = min(features.shape[2] // 2, _MOST_TRIED)
        forest = ExtraTreesRegressor(_TREES, min_samples_leaf=_LEAF, max_features=tried, random_state=0)
        targets = named[bags] if named.shape[1] > 1 else named[bags, 0]
        found = cross_val_predict(forest, features[with_data], targets.astype(float), cv=folds)
        chances[with_data] = found.reshape(len(bags), -1)
    return chances


def _is_everywhere(plain: Array, named: Array) -> bool:
    """Whether the bags without an activity are few enough to be omissions, and look just like the others.

    Then all must be set aside, as even a few would teach that everything is background.
    """
    if not 0 < np.mean(~named) <= _MOST_LEFT_OUT:
        return False
    plainer, p_value = mannwhitneyu(plain[named], plain[~named], alternative="greater")
    return bool(p_value > _SIGNIFICANT and plainer < _CLEAR * named.sum() * (~named).sum())


def suspect_omissions(bags: Sequence[Example], schema: Schema) -> Array:
    """``[bags, activities]`` whether the bag may have left the activity out."""
    named = np.array([bag.target.labels["labels"] == 1 for bag in bags]).reshape(-1, len(schema.labels))
    if len(bags) < _FEWEST_BAGS or named.all():
        return np.zeros_like(named)
    chances = torch.from_numpy(_chances_of_being_named(_features(bags, schema), named))
    flags = torch.from_numpy(named).long()
    sightings = [plainest_part(own, (own * names).amax(1)) for own, names in zip(chances, flags, strict=True)]
    plain, rivals = torch.stack(sightings, 1)
    everywhere = np.array([_is_everywhere(*one) for one in zip(plain.numpy().T, named.T, strict=True)])
    suspected: Array = everywhere & ~named
    shares = [share_left_out(plain[:, [a]], flags[:, [a]]) for a in range(len(schema.labels))]
    seen = torch.tensor(shares) <= _UNSEEN
    if share_left_out(plain[:, seen], flags[:, seen]) > _MISTAKEN:
        plainest = plainest_ruled_out(plain, flags, (_SUSPECTED * flags.sum(0)).round() * seen)
        suspected |= (plainest & (plain > _DISTINCT * rivals)).numpy()
    return suspected


def _place(window: Example) -> tuple[str, int, int]:
    return window.recording.name, window.first, window.last


class Suspects:
    """Keeps the forest's findings for as long as it is asked about the same bags, in whatever order."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._found: dict[tuple[str, int, int], Array] = {}

    def among(self, windows: Sequence[Example]) -> dict[int, Tensor]:
        """``[activities]`` flags, by the index of each window that is suspected of leaving any out."""
        bags = sorted((window for window in windows if "labels" in window.target.labels), key=_place)
        places = [_place(bag) for bag in bags]
        if set(places) != set(self._found):
            self._found = dict(zip(places, suspect_omissions(bags, self._schema), strict=True))
        suspected = {}
        for i, window in enumerate(windows):
            flags = self._found.get(_place(window))
            if flags is not None and flags.any():
                suspected[i] = torch.from_numpy(flags)
        return suspected


def set_aside(hints: Tensor, suspected: Tensor) -> Tensor:
    """One window's hints, in which its bag says nothing of the suspected activities."""
    hints = hints.clone()
    hints[BAGS, ..., 1:].masked_fill_(suspected.to(hints.device), torch.nan)
    return hints
