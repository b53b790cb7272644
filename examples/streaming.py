"""Count repetitions from a live sensor, a few frames at a time, using only the past."""

from collections.abc import Iterator

import torch

from torch_wsar.fit import GaussianPrior, fit_gibbs
from torch_wsar.nn import cyclic_topology


def sensor(laps: int) -> Iterator[torch.Tensor]:
    """Stands in for a device that sends five frames at a time, with forty to a repetition."""
    phase = 2 * torch.pi * torch.arange(40 * laps) / 40
    yield from (torch.stack([phase.sin(), phase.cos()], 1) + 0.1 * torch.randn(len(phase), 2)).split(5)


(model,) = fit_gibbs([torch.cat(list(sensor(8)))], cyclic_topology(6), GaussianPrior(2), sweeps=5).models()

stream, advances, state = model.stream(), 0, None
for chunk in sensor(12):
    for now in stream.update(model.emissions(chunk[None]))[0].argmax(1).tolist():
        advances += 0 if state is None else (now - state + 2) % 6 - 2  # A step back is a change of mind.
        state = now
repetitions = round(advances / 6)
print(f"Repetitions: {repetitions}")
