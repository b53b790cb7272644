"""Counts and bags."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_wsar.functional.bag import METHODS, quadrature_for
from torch_wsar.functional.count import count_table
from torch_wsar.functional.count_rules import bag_rule
from torch_wsar.functional.devices import upload
from torch_wsar.functional.gpu.launching import (
    close,
    doubles,
    each_at,
    indices,
    launch,
    padded,
    path_of,
    require_at_most,
    require_memory,
    rows_in_tile,
    sums_for,
    warps_for,
)
from torch_wsar.functional.logspace import NEVER
from torch_wsar.functional.program import Inputs, Request
from torch_wsar.functional.quadrature import bag_table
from torch_wsar.functional.validate import check_within, may_read
from torch_wsar.kernels.gpu import layered

MOST_STATES = 32


class _Layers(NamedTuple):
    table: Tensor  #: [batch or 1, 4, layers]
    shift: int
    final: Tensor | None


def _run(inputs: Inputs, spec: _Layers, request: Request) -> list[Tensor]:
    """The gradients end with that of the final scores, and with the kernel's tilt."""
    emissions, transitions = inputs.scores[:2]
    (batch, frames, _, states), layers = emissions.shape, spec.table.shape[2]
    require_at_most(states, MOST_STATES, "states")
    require_memory(batch * (frames + 1) * layers * states)
    tape = emissions.new_full((batch, frames + 1, layers, states), NEVER, dtype=torch.float64)
    tape[:, 0, : spec.shift].zero_()
    lengths, table = (
        indices("lengths", inputs.layout[0], 1, frames),
        doubles(spec.table.expand(batch, 4, layers)),
    )
    model = layered.Layered(emissions.contiguous(), doubles(transitions), table, lengths, tape)
    square = padded(states) ** 2
    tile = layered.Tile(sums_for(request, emissions), rows_in_tile(layers, square), padded(states))

    def run(grads: layered.Gradients | None) -> None:
        sizes = frames, layers, spec.shift, states
        launch(
            layered.run, batch, warps_for(tile.layers * square), emissions.device, model, grads, *sizes, tile
        )

    run(None)
    value, last = close(each_at(tape[..., 0], lengths), spec.final, request)
    if not request.gradients:
        return [value]
    flows = tape.new_zeros(batch, 2, 2, layers, states)
    flows[:, 0, 0, :, 0] = last
    grads = layered.Gradients(
        flows, torch.zeros_like(model.emissions), torch.empty_like(model.transitions), tape.new_empty(batch)
    )
    run(grads)
    if request.best:
        return [path_of(grads.emissions.sum(2)), path_of(grads.emissions.sum(3))]
    return [value, grads.emissions, grads.transitions, last, grads.tilt]


def run_count(inputs: Inputs, request: Request) -> list[Tensor]:
    """Without scores for the count, the value is each count's log mass."""
    emissions, _, *rule = inputs.scores
    final = rule[0] if rule else None
    table = count_table(emissions.shape[1] + 1 if final is None else final.shape[1], emissions)
    return _run(inputs, _Layers(table, 1, final), request)[: 1 + len(inputs.scores)]


def run_bag(inputs: Inputs, request: Request) -> list[Tensor]:
    emissions, omega = inputs.scores[0], inputs.scores[2].double()
    (lengths, labels), (method, largest), frames = inputs.layout, inputs.sizes, emissions.shape[1]
    check_within("labels", labels, 0, 1)
    bound = float(omega.abs().max()) if may_read(omega) else float(largest)
    precise = emissions.dtype == torch.float64
    rule = quadrature_for(bound, frames, "quadratic" if request.best else METHODS[method], precise)
    if rule is None:
        spec = _Layers(count_table(frames + 1, omega), 1, bag_rule(lengths, frames, labels, omega))
        slope = labels[:, None] - bag_rule(lengths, frames, torch.ones_like(labels), omega).exp()
    else:
        nodes = upload(np.stack(rule), torch.float64, omega.device).unbind()
        table, final = bag_table(torch, omega, omega, labels, lengths.double(), nodes)
        # Beyond its bound the quadrature would be wrong without a sign of it.
        spec = _Layers(table, len(rule[0]), torch.where(omega.abs()[:, None] <= bound, final, torch.nan))
        slope = labels[:, None]
    outputs = _run(inputs, spec, request)
    if request.best or not request.gradients:
        return outputs
    # A positive frame's tilt, -s e^ω, is its own derivative.
    *others, last, tilt = outputs
    return [*others, tilt + (last * slope).sum(1)]
