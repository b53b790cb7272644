"""Transition structures, written as the Dirichlet priors that define them."""

from typing import NamedTuple

import torch
from torch import Tensor


class Topology(NamedTuple):
    """Dirichlet concentrations. A zero forbids that edge or first state, and it stays forbidden."""

    transitions: Tensor  #: [states, states]
    initial: Tensor  #: [states]


def _require_cycle(states: int) -> None:
    if states < 2:
        raise ValueError(f"A cycle needs at least two states, not {states}.")


def flat_topology(states: int, concentration: float = 1.0, stay: float | None = None) -> Topology:
    """Any state may follow any other; ``stay`` replaces the diagonal."""
    transitions = torch.full((states, states), float(concentration))
    return Topology(transitions.fill_diagonal_(concentration if stay is None else stay), torch.ones(states))


def cyclic_topology(states: int, stay: float = 1.0, advance: float = 1.0) -> Topology:
    """Each state is followed by itself or by the next around the ring."""
    _require_cycle(states)
    return Topology(stay * torch.eye(states) + advance * torch.eye(states).roll(1, 1), torch.ones(states))


def block_topology(
    states: int,
    rest_states: int = 1,
    *,
    rest: float = 10.0,
    enter: float = 1.0,
    leave: float = 0.2,
    stay: float = 1.0,
    advance: float = 1.0,
) -> Topology:
    """Rest, then a cycle of ``states``, then rest: the prior of section 6.2 in Lake's thesis.

    The concentrations are its α0 to α4, in order. States are numbered in time order, and the
    cycle is entered at its first state and left from its last.
    """
    block = flat_topology(rest_states, rest).transitions
    transitions = torch.block_diag(block, cyclic_topology(states, stay, advance).transitions, block)
    transitions[:rest_states, rest_states] = enter
    transitions[rest_states + states - 1, rest_states + states :] = leave
    return Topology(transitions, (torch.arange(len(transitions)) <= rest_states).float())
