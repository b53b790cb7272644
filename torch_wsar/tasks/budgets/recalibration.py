"""Make the probabilities what the spot checks bear out, by a multinomial regression on the model's own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from torch_wsar.arrays import Array
from torch_wsar.tasks.budgets.estimation import Checks
from torch_wsar.tasks.core.predictions import Prediction

# A float32 probability near 1 leaves no less than this for the background.
_FLOOR = 1e-6
# The standard deviation of a normal prior on each weight, about the model as it is.
_PRIOR = 2.0


def _classes(chances: Array, exclusive: bool) -> Array:
    """``[frames, chains, classes]`` with the background first. Activities that overlap have a chain each."""
    chains = chances[:, None] if exclusive else chances[..., None]
    return np.concatenate([(1 - chains.sum(2, keepdims=True)).clip(0), chains], 2)


class Recalibration(NamedTuple):
    slopes: Array  #: On a class's log-probability, as an inverse temperature; and on its probability.
    biases: Array  #: ``[chains, classes]``

    def logits(self, classes: Array) -> Array:
        return np.asarray(
            self.slopes[0] * np.log(classes.clip(_FLOOR)) + self.slopes[1] * classes + self.biases
        )

    def __call__(self, prediction: Prediction) -> Prediction:
        """Its segments stay, with a new confidence."""
        chances = softmax(self.logits(_classes(prediction.probabilities, prediction.likeliest)), 2)[..., 1:]
        after = replace(
            prediction, probabilities=chances.reshape(prediction.probabilities.shape).astype(np.float32)
        )
        after.segments = [one._replace(confidence=after.confidence(*one[:3])) for one in prediction.segments]
        return after


def fit_recalibration(checks: Checks, exclusive: bool) -> Recalibration:
    checks = checks.only(checks.told)
    classes, said = (_classes(part, exclusive) for part in (checks.chances, checks.said))
    said, features = said / said.sum(2, keepdims=True), np.stack([np.log(classes.clip(_FLOOR)), classes])

    def changed(by: Array) -> Recalibration:
        return Recalibration(by[:2] + np.array([1, 0]), by[2:].reshape(classes.shape[1:]))

    def loss(by: Array) -> tuple[float, Array]:
        logs = log_softmax(changed(by).logits(classes), 2)
        errors = np.exp(logs) - said
        gradient = np.append((features * errors).sum((1, 2, 3)), errors.sum(0))
        return by @ by / (2 * _PRIOR**2) - (said * logs).sum(), gradient + by / _PRIOR**2

    return changed(minimize(loss, np.zeros(2 + classes[0].size), jac=True, method="L-BFGS-B").x)
