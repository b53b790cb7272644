"""The rule "at least one frame is positive", in linear time."""

import torch
from torch import Tensor

from torch_wsar.functional.count import Counts
from torch_wsar.functional.logspace import NEVER
from torch_wsar.functional.program import Backend
from torch_wsar.functional.validate import check_emissions, check_whole, check_within


def check_labels(labels: Tensor, emissions: Tensor) -> Tensor:
    labels = check_whole("labels", labels, emissions.shape[0], emissions.device)
    check_within("labels", labels, 0, 1)
    return labels


class Presence(Counts):
    """Labellings with some positive frame where ``labels`` is 1, and with none where it is 0."""

    def __init__(
        self,
        emissions: Tensor,
        transitions: Tensor,
        instance_logits: Tensor,
        labels: Tensor,
        *,
        initial: Tensor | None = None,
        lengths: Tensor | None = None,
        backend: Backend = "auto",
    ) -> None:
        labels = check_labels(labels, check_emissions(emissions))
        scores = torch.where(torch.arange(2, device=labels.device) == labels[:, None], 0.0, NEVER)
        super().__init__(
            emissions, transitions, instance_logits, scores, initial=initial, lengths=lengths, backend=backend
        )
