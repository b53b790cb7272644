"""Work out the training recordings' clocks as a model learns, and move their labels."""

import math
from typing import Any

import numpy as np

from torch_wsar.fit.clocks.first_look import align, mean_around
from torch_wsar.fit.clocks.prior import Offset
from torch_wsar.lightning.encoding import evaluating
from torch_wsar.lightning.flavours import Callback
from torch_wsar.tasks.clocks.labels import FEWEST_MOMENTS, all_times, moments_of
from torch_wsar.tasks.clocks.predictor import ClockedPredictor
from torch_wsar.tasks.training.trainer import Training

# The shares of training after which the clocks are looked at. Looking early keeps the network from
# learning each person's offset as a habit of theirs.
_LOOKS = (0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7)
# Offsets from the signal itself are kept for this share, until the network has learned from them.
_AFTER_A_FIRST_LOOK = 0.3


class ClockWatch(Callback):
    """Each of ``datasets`` has a ``corpus``, and can ``relabel`` it.

    Args:
        too_early: The share of training before which the network's boundaries are not worth looking at.
        trust: If a look finds under this share of the clocks off, there is no other until training ends.
    """

    def __init__(
        self, predictor: ClockedPredictor, datasets: list[Any], too_early: float, trust: float
    ) -> None:
        self.predictor, self.datasets, self.too_early, self.trust = predictor, datasets, too_early, trust
        self.labelled = [pair for data in datasets for pair in data.corpus.with_labels()]
        self.offsets: dict[str, Offset] = {}
        self.looks = 0
        self._move({})

    def _move(self, offsets: dict[str, Offset]) -> None:
        self.offsets = offsets
        for data in self.datasets:
            data.relabel(self.predictor.on_sensor_clocks(data.corpus, offsets))

    def look(self, last: bool = False) -> dict[str, Offset]:
        with evaluating(self.predictor.module):
            fits = {one.name: self.predictor.clock_fit(one, labels) for one, labels in self.labelled}
        if known := {name: fit for name, fit in fits.items() if fit is not None}:
            self.predictor.clock.fit(list(known.values()))
            if last:
                self.predictor.clock.doubt_unless_convincing(list(known.values()))
        return {name: self.predictor.clock.expect(fit) for name, fit in known.items()}

    def _first_look(self) -> None:
        predictor, step, means = self.predictor, self.predictor.step, {}
        for recording, labels in self.labelled:
            if len(all_times(moments := moments_of(labels))) >= FEWEST_MOMENTS:
                kinds = [
                    np.concatenate(
                        [np.zeros(0), *(times for key, times in moments.items() if key[1] == kind)]
                    )
                    for kind in ("event", "start", "end")
                ]
                x, times = predictor.schema.standardise(recording.values), predictor.frame_times(recording)
                reach = math.ceil(predictor.clock.reach / step)
                means[recording.name] = mean_around(x, predictor.stride, times, step, kinds, reach)
        if len(means) > 1:
            seconds = step * align(list(means.values()), predictor.clock.first_guess / step)
            self._move({name: Offset(one, one, one, 0, 1) for name, one in zip(means, seconds, strict=True)})
            self.looks = sum(share < _AFTER_A_FIRST_LOOK for share in _LOOKS)

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        due = sum(module.progress() >= share for share in _LOOKS)
        if module.global_step == 0:
            if self.predictor.settings.clock["far_off"]:
                self._first_look()
        elif due > self.looks and module.progress() > self.too_early:
            self._move(self.look())
            self.looks = len(_LOOKS) if self.predictor.clock.share < self.trust else due

    def state_dict(self) -> dict[str, Any]:
        return {
            "looks": self.looks,
            "offsets": {name: list(map(float, own)) for name, own in self.offsets.items()},
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.looks = state_dict["looks"]
        self._move({name: Offset(*own) for name, own in state_dict["offsets"].items()})


def train_on_clocks(
    predictor: ClockedPredictor,
    data: Any,
    held: Any,
    training: Training,
    too_early: float = 0.0,
    trust: float = 0.0,
) -> None:
    if predictor.clock is None:
        return training.run(predictor, data, held)
    watch = ClockWatch(predictor, [data, held] if held else [data], too_early, trust)
    training.run(predictor, data, held, [watch])
    off = [offset.probability > 0.5 for offset in watch.look(last=True).values()]
    predictor.figures["clocks_share_off"] = sum(off) / max(len(off), 1)
    if any(off):
        predictor.figures["clocks_offset_seconds"] = float(predictor.clock.scale)
