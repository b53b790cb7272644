"""The distribution over timelines, given any weak labels: which program each label takes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torch_wsar.functional import Counts, SparseChain, Structure, proportion
from torch_wsar.functional.bouts import ListedBouts, untraced
from torch_wsar.functional.logspace import NEVER, clear_padding, frame_mask
from torch_wsar.functional.validate import check_lengths
from torch_wsar.nn.timeline_graph import STAY, SWITCH, TimelineGraph, timeline_graph
from torch_wsar.nn.timeline_labels import TimelineLabels, tick_weights
from torch_wsar.nn.timeline_listing import Listing, Moves, Rules

# Under a share, whose program is quadratic in the states, only this many activities are made to occur.
_MOST_REQUIRED_IF_COUNTED = 3
# A stage is left with at most this chance, so that a duration shorter than its stages stays learnable.
_QUICKEST = 0.9


class _Program(NamedTuple):
    structure: Structure | ListedBouts
    rows: list[int]  #: Its sequences in the batch.
    classes: Tensor  #: The class of each state.
    columns: Tensor  #: The class of each column of the marginals.


def _summed(values: Tensor, pool: int) -> Tensor:
    return pad(values, (0, 0, 0, -values.shape[1] % pool)).unflatten(1, (-1, pool)).sum(2)


class Timeline:
    """Labellings of each frame with background (0) or one activity (1 and up).

    Make one with :meth:`TimelineHead.structure`. A sequence that no labelling explains has
    log-partition ``-inf``, zero marginals and paths of -1.
    """

    def __init__(
        self,
        evidence: Tensor,
        rules: Rules,
        labels: TimelineLabels | None,
        lengths: Tensor | None,
        step: float,
        pool: int,
    ) -> None:
        if labels is not None and labels.brevity != 1:
            rules = rules._replace(
                durations=torch.cat([rules.durations[:1], labels.brevity * rules.durations[1:]])
            )
        self.rules, self.pool, self.tick = rules, pool, step * pool
        self._frames, self._lengths = evidence.shape[1], check_lengths(lengths, evidence)
        #: ``[batch, ticks, classes]``. The log-partition's gradient in it is each tick's posterior.
        self.emissions = _summed(clear_padding(evidence, self._lengths), pool)
        self._ticks = -(-self._lengths // pool)
        #: The entries and the program of the sequences that have labels, but no share.
        self.listing: Listing | None = None
        self._classes = torch.arange(evidence.shape[2], device=evidence.device)
        self._programs = [self._chain()] if labels is None else untraced(self._given)(labels)

    def _moves(self) -> Moves:
        rules = self.rules
        active = torch.arange(len(rules.durations), device=rules.durations.device) > 0
        leaving = (torch.where(active, rules.stages, 1) * self.tick / rules.durations).clamp(max=_QUICKEST)
        # Half of all recordings begin in background, and the rest in any stage of any activity.
        ways = (len(active) - 1) * (rules.stages if rules.open_ends else 1)
        return Moves((-leaving).log1p(), leaving.log(), -math.log(2) - active.to(leaving) * math.log(ways))

    def _scores(self, graph: TimelineGraph, classes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of each edge, of beginning in each state, and of ending there."""
        rules, state = self.rules, classes[graph.classes]
        staying, leaving, initial = (scores[state] for scores in self._moves())
        source, target = graph.edges.unbind(1)
        switch = torch.where(graph.kinds == SWITCH, rules.following[state[source], state[target]], 0.0)
        transitions = torch.where(graph.kinds == STAY, staying[source], leaving[source] + switch)
        opening, closing = graph.opening, graph.closing
        if not rules.open_ends:
            opening, closing = opening & graph.first, closing & graph.last
        return (
            transitions,
            initial.masked_fill(~opening, NEVER),
            torch.zeros_like(initial).masked_fill(~closing, NEVER),
        )

    def _chain(self) -> _Program:
        graph = timeline_graph(len(self._classes), 0, self.rules.stages, self._classes.device)
        transitions, initial, final = self._scores(graph, self._classes)
        chain = SparseChain(
            self.emissions,
            graph.edges,
            transitions,
            columns=graph.classes,
            initial=initial,
            final=final,
            lengths=self._ticks,
        )
        return _Program(chain, list(range(len(self._ticks))), graph.classes, self._classes)

    def dense_chain(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Without labels: the initial, ``[states, states]`` and final scores, and each state's class."""
        graph = timeline_graph(len(self._classes), 0, self.rules.stages, self._classes.device)
        transitions, initial, final = self._scores(graph, self._classes)
        dense = transitions.new_full((len(initial),) * 2, NEVER).index_put(tuple(graph.edges.T), transitions)
        return initial, dense, final, graph.classes

    def _counts(self, emissions: Tensor, labels: TimelineLabels, b: int) -> _Program:
        """One sequence's program, over only the classes that its bag allows."""
        if labels.has_reports(b) or labels.has_log(b):
            raise ValueError(
                f"Sequence {b} has both reports and a share, or a log and a share. Give it one or the other."
            )
        assert labels.share is not None
        emissions = emissions[b : b + 1, : int(self._ticks[b])]
        named = torch.full_like(emissions[0, 0, 1:], -1) if labels.named is None else labels.named[b]
        present, unknown = 1 + (named == 1).nonzero()[:, 0], 1 + (named < 0).nonzero()[:, 0]
        classes = pad(torch.cat([present[emissions[0, :, present].amax(0).argsort()], unknown]), (1, 0))
        required = min(len(present), _MOST_REQUIRED_IF_COUNTED)
        graph = timeline_graph(len(classes), required, self.rules.stages, classes.device)
        transitions, initial, final = self._scores(graph, classes)
        state, ticks = classes[graph.classes], emissions.shape[1]
        dense = transitions.new_full((len(state),) * 2, NEVER).index_put(tuple(graph.edges.T), transitions)
        counted = torch.where(pad(named == 1, (1, 0))[state], math.inf, NEVER)
        scores = emissions[..., state] + pad(final[None], (0, 0, ticks - 1, 0))
        rule = proportion(state.new_full((1,), ticks), ticks, labels.share[b])
        return _Program(Counts(scores, dense, counted, rule, initial=initial), [b], state, state)

    def _given(self, labels: TimelineLabels) -> list[_Program]:
        emissions = self.emissions + tick_weights(labels, self.emissions, self._lengths, self.pool, self.tick)
        shared = [False] * len(emissions) if labels.share is None else labels.share.isfinite().tolist()
        programs = [self._counts(emissions, labels, b) for b, own in enumerate(shared) if own]
        if rows := [b for b, own in enumerate(shared) if not own]:
            ticks = self._ticks[rows].tolist()
            self.listing = Listing(emissions[rows], ticks, self.rules, self._moves(), labels, rows, self.tick)
            programs.append(_Program(self.listing.program, rows, self._classes, self._classes))
        return programs

    def _in_order(self, parts: list[Tensor], dim: int = 0) -> Tensor:
        """Each program's results, as those of the batch."""
        if len(parts) == 1:
            return parts[0]
        rows = torch.tensor([b for program in self._programs for b in program.rows], device=parts[0].device)
        return torch.cat(parts, dim).index_select(dim, rows.argsort())

    def log_partition(self) -> Tensor:
        """``[batch]``"""
        return self._in_order([program.structure.log_partition() for program in self._programs])

    def on_frames(self, ticks: Tensor) -> Tensor:
        """``[batch, ticks, classes]`` probabilities at each frame, in straight lines between ticks."""
        if self.pool > 1:
            place = torch.minimum(torch.arange(ticks.shape[1], device=ticks.device), self._ticks[:, None] - 1)
            held = ticks.take_along_dim(place[..., None], 1)  # So that no sequence fades into its padding.
            ticks = interpolate(held.mT, scale_factor=self.pool, mode="linear").mT
        return clear_padding(ticks[:, : self._frames], self._lengths)

    def marginals(self) -> Tensor:
        """``[batch, time, 1 + activities]`` the probability of each class at each frame."""
        _, ticks, classes = self.emissions.shape
        parts = []
        for program in self._programs:
            states = program.structure.marginals()
            summed = states.new_zeros(*states.shape[:2], classes).index_add(2, program.columns, states)
            parts.append(pad(summed, (0, 0, 0, ticks - summed.shape[1])))
        return self.on_frames(self._in_order(parts))

    def missed_marginals(self) -> Tensor:
        """The part of the marginals in bouts that went unreported, untapped or unnamed."""
        missed = torch.zeros_like(self.emissions)
        if listing := self.listing:
            missed[listing.rows] = listing.program.unlisted_marginals() * (listing.unlisted < 0)[:, None]
        return self.on_frames(missed)

    def _paths(self, paths: list[Tensor]) -> Tensor:
        """From each program's ``[..., batch, ticks]`` states."""
        parts = []
        for program, states in zip(self._programs, paths, strict=True):
            classes = torch.where(states < 0, -1, program.classes[states])
            parts.append(pad(classes, (0, self.emissions.shape[1] - states.shape[-1]), value=-1))
        frames = self._in_order(parts, -2).repeat_interleave(self.pool, -1)[..., : self._frames]
        return torch.where(frame_mask(self._lengths, self._frames), frames, -1)

    def best_path(self) -> Tensor:
        """``[batch, time]`` the classes along the most probable path of stages."""
        return self._paths([program.structure.best_path() for program in self._programs])

    def sample(self, samples: int = 1, generator: torch.Generator | None = None) -> Tensor:
        """``[samples, batch, time]`` classes drawn from the posterior."""
        return self._paths([program.structure.sample(samples, generator) for program in self._programs])
