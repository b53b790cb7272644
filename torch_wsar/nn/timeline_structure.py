"""The distribution over timelines, given any weak labels: which program each label takes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torch_wsar.functional import Counts, SparseChain, Structure, Timestamps, Transcript, proportion
from torch_wsar.functional.devices import precise
from torch_wsar.functional.logspace import NEVER, clear_padding, frame_mask, safe_log
from torch_wsar.functional.transcript_states import TranscriptStates, bands
from torch_wsar.functional.validate import check_lengths
from torch_wsar.nn.noise import Noise, NormalNoise, Reporter
from torch_wsar.nn.timeline_graph import STAY, SWITCH, TimelineGraph, log_graph, timeline_graph
from torch_wsar.nn.timeline_labels import TimelineLabels, log_items, tick_weights

# Each activity that must occur doubles the states. Of a bag that names more than this many, only the
# least evident are made to; and fewer still under a share, whose program is quadratic in the states.
_MOST_REQUIRED, _MOST_REQUIRED_IF_COUNTED = 6, 3
# A stage is left with at most this chance, so that a duration shorter than its stages stays learnable.
_QUICKEST = 0.9
# Without a max_offset, a report is matched within this many scales of its noise, and two ticks.
# The match states double with each report in reach, so normal noise gets no more than it needs.
_NORMAL_REACH, _HEAVY_REACH = 4.0, 8.0


class Rules(NamedTuple):
    """What a timeline is like before any signal or label is seen. Classes begin with background."""

    durations: Tensor  #: [classes] the mean seconds of a bout.
    following: Tensor  #: [classes, classes] log-probability of what comes after each.
    stages: int
    reporters: Mapping[str, Reporter]
    open_ends: bool


class _Program(NamedTuple):
    structure: Structure
    classes: Tensor  #: The class of each state.
    columns: Tensor  #: The class of each column of the marginals.
    types: list[tuple[int, str]]  #: The activity and kind of each type of report.


def _reach(noise: Noise) -> float:
    return (_NORMAL_REACH if type(noise) is NormalNoise else _HEAVY_REACH) * float(noise.scale.detach())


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
        self.rules, self.pool, self.tick = rules, pool, step * pool
        self._frames, self._lengths = evidence.shape[1], check_lengths(lengths, evidence)
        #: ``[batch, ticks, classes]``. The log-partition's gradient in it is each tick's posterior.
        self.emissions = _summed(clear_padding(evidence, self._lengths), pool)
        self._ticks = -(-self._lengths // pool)
        if labels is None:
            classes = torch.arange(evidence.shape[2], device=evidence.device)
            self._programs = [self._chain(self.emissions, classes, 0, self._ticks)]
        else:
            self._programs = [self._given(b, labels) for b in range(len(evidence))]

    def _class_scores(self) -> tuple[Tensor, Tensor, Tensor]:
        """``[classes]`` log-probabilities of staying in a stage, of leaving it, and of beginning there."""
        rules = self.rules
        active = torch.arange(len(rules.durations), device=rules.durations.device) > 0
        leaving = (torch.where(active, rules.stages, 1) * self.tick / rules.durations).clamp(max=_QUICKEST)
        # Half of all recordings begin in background, and the rest in any stage of any activity.
        ways = (len(active) - 1) * (rules.stages if rules.open_ends else 1)
        return (-leaving).log1p(), leaving.log(), -math.log(2) - active.to(leaving) * math.log(ways)

    def _scores(self, graph: TimelineGraph, classes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of each edge, of beginning in each state, and of ending there."""
        rules, state = self.rules, classes[graph.classes]
        staying, leaving, initial = (scores[state] for scores in self._class_scores())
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

    def _graph(self, classes: Tensor, required: int) -> TimelineGraph:
        return timeline_graph(len(classes), required, self.rules.stages, classes.device)

    def _chain(
        self, emissions: Tensor, classes: Tensor, required: int, ticks: Tensor | None = None
    ) -> _Program:
        graph = self._graph(classes, required)
        transitions, initial, final = self._scores(graph, classes)
        chain = SparseChain(
            emissions,
            graph.edges,
            transitions,
            columns=graph.classes,
            initial=initial,
            final=final,
            lengths=ticks,
        )
        return _Program(chain, classes[graph.classes], classes, [])

    def _counts(
        self, emissions: Tensor, classes: Tensor, required: int, share: Tensor, named: Tensor
    ) -> _Program:
        graph = self._graph(classes, required)
        transitions, initial, final = self._scores(graph, classes)
        state, ticks = classes[graph.classes], emissions.shape[1]
        dense = transitions.new_full((len(state),) * 2, NEVER).index_put(tuple(graph.edges.T), transitions)
        counted = torch.where(pad(named == 1, (1, 0))[state], math.inf, NEVER)
        scores = emissions[..., graph.classes] + pad(final[None], (0, 0, ticks - 1, 0))
        rule = proportion(state.new_full((1,), ticks), ticks, share)
        return _Program(Counts(scores, dense, counted, rule, initial=initial), state, state, [])

    def _timestamps(
        self, emissions: Tensor, classes: Tensor, graph: TimelineGraph, labels: TimelineLabels, b: int
    ) -> _Program:
        """Each stage is a segment, whose stays are its tail. ``emissions`` has a column for each."""
        transitions, initial, final = self._scores(graph, classes)
        state, types, given = classes[graph.classes], [], []
        silence = {kind: torch.zeros_like(initial) for kind in ("start", "end")}
        for activity, kinds in enumerate(labels.reports or ()):
            for kind, padded in kinds.items():
                if kind not in self.rules.reporters:
                    raise ValueError(
                        f"This head has no reporter for {kind!r}; it has {list(self.rules.reporters)}."
                    )
                reporter, times = self.rules.reporters[kind], precise(padded[b][~padded[b].isnan()])
                makes = (state == activity + 1) & (graph.first if kind == "start" else graph.last)
                if not len(times) and reporter.spurious_logit is None:  # Cheaper than a type of its own.
                    silence[kind] = silence[kind] + torch.where(makes, safe_log(1 - reporter.prob), 0.0)
                    continue
                typed = reporter.reports(
                    times[None] - self.tick * (kind == "end"), None, makes, kind == "end"
                )
                if typed.max_offset is None:
                    typed = replace(typed, max_offset=_reach(reporter.noise) + 2 * self.tick)
                types.append((activity, kind))
                given.append(typed)
        ticks, states = emissions.shape[1], len(state)
        structure = Timestamps(
            emissions,
            transitions[states:],
            transitions.new_zeros(states, 1),
            self.tick * precise(torch.arange(ticks, device=state.device))[None],
            given,
            edges=graph.edges[states:],
            tail=transitions[:states],
            initial=initial,
            final=final,
            start_scores=silence["start"].expand(ticks, states),
            end_scores=silence["end"].expand(ticks, states),
        )
        return _Program(structure, state, state, types)

    def _logged(self, emissions: Tensor, named: Tensor, labels: TimelineLabels, b: int) -> _Program:
        rules, (_, ticks, count) = self.rules, emissions.shape
        classes = torch.arange(count, device=emissions.device)
        items, windows = log_items(labels, b, self.tick, ticks)
        occurs = torch.isin(classes[1:], items)
        emissions = emissions.masked_fill(((named >= 0) & (occurs != (named == 1))).any(), NEVER)
        if labels.has_reports(b):
            graph = log_graph(items[0].tolist(), rules.stages, items.device)
            emissions = emissions[..., graph.classes]
            if windows is not None and items.numel():
                states = TranscriptStates(items, 0, rules.stages, rules.open_ends)
                low, high, _ = bands(states, windows, self._ticks[b : b + 1], ticks)
                state = torch.arange(emissions.shape[2], device=items.device)
                emissions = emissions.masked_fill(
                    (state < low[..., None]) | (state >= high[..., None]), NEVER
                )
            return self._timestamps(emissions, classes, graph, labels, b)
        staying, leaving, initial = self._class_scores()
        transcript = Transcript(
            emissions,
            items,
            windows=windows,
            stay=staying,
            transitions=leaving[:, None] + rules.following,
            initial=initial,
            stages=rules.stages,
            advance=leaving,
            open_ends=rules.open_ends,
        )
        return _Program(transcript, classes, classes, [])

    def _given(self, b: int, labels: TimelineLabels) -> _Program:
        """One sequence's program, over only the classes that its labels allow."""
        emissions = self.emissions[b : b + 1, : int(self._ticks[b])]
        emissions = emissions + tick_weights(
            labels, b, emissions[0], int(self._lengths[b]), self.pool, self.tick
        )
        named = torch.full_like(emissions[0, 0, 1:], -1) if labels.named is None else labels.named[b]
        if labels.has_share(b) and (labels.has_reports(b) or labels.has_log(b)):
            raise ValueError(
                f"Sequence {b} has both reports and a share, or a log and a share. Give it one or the other."
            )
        if labels.has_log(b):
            return self._logged(emissions, named, labels, b)
        present, unknown = 1 + (named == 1).nonzero()[:, 0], 1 + (named < 0).nonzero()[:, 0]
        share = labels.share[b] if labels.share is not None and labels.has_share(b) else None
        required = min(len(present), _MOST_REQUIRED if share is None else _MOST_REQUIRED_IF_COUNTED)
        if len(present) > required:
            present = present[emissions[0, :, present].amax(0).argsort()]
        classes = pad(torch.cat([present, unknown]), (1, 0))
        emissions = emissions[..., classes]
        if labels.has_reports(b):
            graph = self._graph(classes, required)
            return self._timestamps(emissions[..., graph.classes], classes, graph, labels, b)
        if share is not None:
            return self._counts(emissions, classes, required, share, named)
        return self._chain(emissions, classes, required)

    def log_partition(self) -> Tensor:
        """``[batch]``"""
        return torch.cat([program.structure.log_partition() for program in self._programs])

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
        return self.on_frames(torch.cat(parts))

    def _paths(self, paths: list[Tensor]) -> Tensor:
        """From each program's ``[..., batch, ticks]`` states."""
        parts = []
        for program, states in zip(self._programs, paths, strict=True):
            classes = torch.where(states < 0, -1, program.classes[states])
            parts.append(pad(classes, (0, self.emissions.shape[1] - states.shape[-1]), value=-1))
        frames = torch.cat(parts, -2).repeat_interleave(self.pool, -1)[..., : self._frames]
        return torch.where(frame_mask(self._lengths, self._frames), frames, -1)

    def best_path(self) -> Tensor:
        """``[batch, time]`` the classes along the most probable path of stages."""
        return self._paths([program.structure.best_path() for program in self._programs])

    def sample(self, samples: int = 1, generator: torch.Generator | None = None) -> Tensor:
        """``[samples, batch, time]`` classes drawn from the posterior."""
        return self._paths([program.structure.sample(samples, generator) for program in self._programs])

    def match_marginals(self, b: int) -> dict[tuple[int, str], Tensor]:
        """By activity and kind, ``[reports, ticks]``: where each of sequence ``b``'s boundaries is."""
        structure, _, _, types = self._programs[b]
        if not isinstance(structure, Timestamps) or not types:
            return {}
        return {key: matches[0] for key, matches in zip(types, structure.match_marginals(), strict=True)}
