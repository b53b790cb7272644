"""Weigh a network's verdicts and a recording's self-similarity into scores for the states of a ring."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

#: The periods that self-similarity is given for, and what it holds for each.
CANDIDATES = 3
LIKENESS, LOG_PERIOD, PEAK, FIRST_MATCH = range(4)
#: The frames in a usual repetition, and how clear a usual recording's clearest stretch is.
USUAL_PERIOD, _USUAL_PEAK = 16.0, 0.85
# Where the weights start, in nats a frame. They are about what labelled counts make of them on several
# studies, and they stay here when there are no counts.
_FIRST_WEIGHTS = {
    "likeness": 1.4,  # Of the frame to its neighbours a period away.
    "match": 1.35,  # To the template's best phase.
    "phase": 3.0,  # Against a state that matches less well than the best.
    "threshold": 1.85,  # What those must exceed for a frame to lie in the set,
    "murky": 3.0,  # which is less in a recording that is nowhere very clear,
    "slow": 0.05,  # and more at a long period.
    "network_set": 0.4,
    "network_phase": 0.4,
    "network_alone": 0.6,  # The threshold of the ring that has no period.
}


class Verdicts(NamedTuple):
    """The parts of a :class:`CycleCounter`'s scores."""

    classes: Tensor  #: [batch, time, classes] log-probabilities.
    in_set: Tensor  #: [batch, time] log-odds.
    phases: Tensor  #: [batch, time, states] log-probabilities.
    similarity: Tensor  #: [batch, time, candidates, 3 + states]

    @property
    def log_periods(self) -> Tensor:
        """``[batch, candidates]`` relative to the usual."""
        return self.similarity[:, 0, :, LOG_PERIOD] - math.log(USUAL_PERIOD)


class RingEvidence(nn.Module):
    """Every term is bounded, so a network that has never seen a movement cannot veto a clear cycle."""

    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.ParameterDict(
            {name: nn.Parameter(torch.tensor(value)) for name, value in _FIRST_WEIGHTS.items()}
        )

    def of_network(self, verdicts: Verdicts) -> Tensor:
        """``[batch, time, states]``"""
        in_set = 2 * verdicts.in_set.sigmoid()[..., None] - 1
        phases = 2 * (verdicts.phases.exp() - 1 / verdicts.phases.shape[2])
        return self.weights["network_set"] * in_set + self.weights["network_phase"] * phases

    def of_similarity(self, verdicts: Verdicts) -> Tensor:
        """``[batch, time, candidates, states]``"""
        weights, similarity = self.weights, verdicts.similarity
        matches = similarity[..., FIRST_MATCH:]
        best = matches.amax(3)
        in_set = (
            weights["likeness"] * similarity[..., LIKENESS]
            + weights["match"] * best
            + weights["murky"] * (_USUAL_PEAK - similarity[..., PEAK].clamp_min(0.5))
            - weights["slow"] * verdicts.log_periods[:, None]
            - weights["threshold"]
        )
        return in_set[..., None] + weights["phase"] * (matches - best[..., None])
