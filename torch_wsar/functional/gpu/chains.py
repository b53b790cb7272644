"""The dense chain, the cycle, the transcript and the sparse chain."""

from collections.abc import Sequence

import torch
from torch import Tensor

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
    slots_for,
    sort_edges,
    sums_for,
    warps_for,
)
from torch_wsar.functional.program import Inputs, Request
from torch_wsar.functional.sparse import RING
from torch_wsar.kernels.gpu import chain, columns, sparse

MOST_DENSE_STATES, MOST_TRANSCRIPT_STATES, MOST_STATES = 64, 512, 1024


def _tape(emissions: Tensor, states: int) -> Tensor:
    require_at_most(states, MOST_STATES, "states")
    require_memory(emissions.shape[0] * emissions.shape[1] * states)
    return emissions.new_empty((*emissions.shape[:2], states), dtype=torch.float64)


def _by_column(posterior: Tensor, read: Tensor, emissions: Tensor) -> Tensor:
    (batch, frames, states), summed = posterior.shape, emissions.new_empty(emissions.shape)
    tile = columns.Tile(rows_in_tile(frames, padded(states)), padded(states))
    arguments = posterior, read.expand(batch, states).contiguous(), summed, frames, states, summed.shape[2]
    programs = batch * -(-frames // tile.frames)
    launch(columns.run, programs, warps_for(tile.frames * tile.states), emissions.device, *arguments, tile)
    return summed


def _run_regular(
    kind: str, scores: Sequence[Tensor], layout: Sequence[Tensor], request: Request
) -> list[Tensor]:
    emissions, moves, initial, final = scores
    (batch, frames, width), (_, depth, states) = emissions.shape, moves.shape
    lengths, tape = indices("lengths", layout[0], 1, frames), _tape(emissions, states)
    read = low = high = None
    if kind == "ladder":
        read = indices("items", layout[1], 0, width - 1)
        low, high = (indices("windows", bound, 0, states) for bound in layout[2:])
    model = chain.Chain(
        emissions.contiguous(), doubles(moves), doubles(initial), lengths, read, low, high, tape
    )
    tile = chain.Tile(sums_for(request, emissions), kind, padded(depth), padded(states))

    def run(grads: chain.Gradients | None) -> None:
        sizes = frames, width, depth, states
        launch(
            chain.run,
            batch,
            warps_for(tile.moves * tile.states),
            emissions.device,
            model,
            grads,
            *sizes,
            tile,
        )

    run(None)
    value, last = close(each_at(tape, lengths - 1), final, request)
    if not request.gradients:
        return [value]
    grads = chain.Gradients(last, emissions.new_zeros(tape.shape), torch.empty_like(model.moves))
    run(grads)
    if request.best:
        return [path_of(grads.states)]
    by_column = grads.states if read is None else _by_column(grads.states, read, emissions)
    return [value, by_column, grads.moves, grads.states[:, 0].clone(), last]


def run_dense(inputs: Inputs, request: Request) -> list[Tensor]:
    require_at_most(inputs.scores[0].shape[2], MOST_DENSE_STATES, "states")
    return _run_regular("dense", inputs.scores, inputs.layout, request)


def run_transcript(inputs: Inputs, request: Request) -> list[Tensor]:
    require_at_most(inputs.scores[2].shape[1], MOST_TRANSCRIPT_STATES, "states")
    return _run_regular("ladder", inputs.scores, inputs.layout, request)


def _run_cycle(inputs: Inputs, request: Request) -> list[Tensor]:
    """The op scores an advance by the state that it leaves, and the kernel by the one that it enters."""
    emissions, transitions, initial, final = inputs.scores
    stay, advance = transitions.chunk(2, 1)
    moves = torch.stack([stay, advance.roll(1, 1)], 1)
    outputs = _run_regular("ring", (emissions, moves, initial, final), inputs.layout, request)
    if request.gradients and not request.best:
        stays, advances = outputs[2].unbind(1)
        outputs[2] = torch.cat([stays, advances.roll(-1, 1)], 1)
    return outputs


def run_sparse(inputs: Inputs, request: Request) -> list[Tensor]:
    """Without final scores, the value is each state's log mass at the last frame."""
    if tuple(inputs.sizes) == RING:
        return _run_cycle(inputs, request)
    emissions, transitions, initial, *final = inputs.scores
    (batch, frames, width), edges, states = emissions.shape, transitions.shape[1], initial.shape[1]
    lengths, tape = indices("lengths", inputs.layout[0], 1, frames), _tape(emissions, states)
    (graph, order), read = (
        sort_edges(inputs.layout[1], states),
        indices("columns", inputs.layout[2], 0, width - 1),
    )
    model = sparse.Chain(
        emissions.contiguous(), doubles(transitions[:, order]), doubles(initial), lengths, read, tape
    )
    tile = sparse.Tile(sums_for(request, emissions), padded(states), slots_for(edges, states))

    def run(grads: sparse.Gradients | None) -> None:
        sizes = frames, width, edges, states
        launch(
            sparse.run,
            batch,
            warps_for(tile.states * tile.slots),
            emissions.device,
            model,
            grads,
            graph,
            *sizes,
            tile,
        )

    run(None)
    value, last = close(each_at(tape, lengths - 1), final[0] if final else None, request)
    if not request.gradients:
        return [value]
    uses = torch.zeros_like(model.transitions)
    grads = sparse.Gradients(last.contiguous(), emissions.new_zeros(tape.shape), uses, torch.empty_like(uses))
    run(grads)
    if request.best:
        return [path_of(grads.states)]
    by_column, opening = _by_column(grads.states, read, emissions), grads.states[:, 0].clone()
    return [value, by_column, uses[:, order.argsort()], opening, *([last] if final else [])]
