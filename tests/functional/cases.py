"""One small problem for each structure. Adding a class to CASES puts it under the contract."""

import math

import torch
from torch.distributions import AffineTransform, Exponential, Normal, TransformedDistribution

from tests.functional import enumeration
from torch_wsar import functional as F
from torch_wsar.functional.devices import widest_dtype


class Case:
    states = 3
    frames = 4
    timed = ("emissions",)
    #: Scores that the suite leaves at a moderate size, and never sets to -inf.
    tame = ()

    def shapes(self):
        raise NotImplementedError

    def scores(self, batch, frames, scale=1.0, forbidden=0.0, seed=0, dtype=torch.float64):
        generator = torch.Generator().manual_seed(seed)
        out = {}
        for name, shape in {"emissions": (self.states,), "initial": (self.states,), **self.shapes()}.items():
            value = torch.randn(
                (batch, frames, *shape) if name in self.timed else shape,
                generator=generator,
                dtype=torch.float64,
            )
            if name not in self.tame:
                value = (value * scale).masked_fill(
                    torch.rand(value.shape, generator=generator) < forbidden, -math.inf
                )
            out[name] = value.to(dtype)
        return out

    def sequence(self, scores, b, length):
        return {name: value[b, :length] if name in self.timed else value for name, value in scores.items()}

    def __repr__(self):
        return type(self).__name__


def by_sequence(values, emissions):
    """A weak label for each sequence, cycling through ``values``."""
    index = torch.arange(emissions.shape[0], device=emissions.device) % len(values)
    return torch.tensor(values, device=emissions.device)[index]


class Chain(Case):
    def shapes(self):
        return {"transitions": (self.states, self.states), "final": (self.states,)}

    def build(self, **arguments):
        return F.Chain(**arguments)

    def enumerate(self, b, **scores):
        return enumeration.chain(**scores)


class Cycle(Case):
    def shapes(self):
        return dict.fromkeys(("stay", "advance", "final"), (self.states,))

    def build(self, **arguments):
        return F.Cycle(**arguments)

    def enumerate(self, b, stay, advance, **scores):
        edges = [(k, (k + step) % self.states) for step in (0, 1) for k in range(self.states)]
        return enumeration.walks(edges=edges, transitions=torch.cat([stay, advance]), **scores)


class Sparse(Case):
    edges = ((1, 1), (0, 1), (2, 0), (1, 2), (0, 0), (0, 1), (2, 2), (2, 1))

    def shapes(self):
        return {"transitions": (len(self.edges),), "final": (self.states,)}

    def build(self, emissions, **arguments):
        return F.SparseChain(emissions, torch.tensor(self.edges, device=emissions.device), **arguments)

    def enumerate(self, b, **scores):
        return enumeration.walks(edges=self.edges, **scores)


class Repetitions(Sparse):
    counted = (False, False, True, False, False, True, False, False)
    wanted = (1, 0, -1)

    def build(self, emissions, transitions, **arguments):
        edges, counted = (torch.tensor(part, device=emissions.device) for part in (self.edges, self.counted))
        return F.Repetitions(
            emissions,
            edges,
            transitions,
            counted,
            by_sequence(self.wanted, emissions),
            max_repetitions=2,
            **arguments,
        )

    def enumerate(self, b, **scores):
        wanted = self.wanted[b % 3]
        return (
            one
            for one in super().enumerate(b, **scores)
            if wanted in (-1, sum(self.counted[e] for e in one.extra))
        )


class Transcript(Case):
    """Two items of which a window pins one, a single item, none, and a repeat."""

    items = ((1, 2, -1), (2, -1, -1), (-1, -1, -1), (1, 1, -1))
    windows = (((-3, 9), (2, 2), (7, 0)), ((0, 1), (0, 0), (0, 0)), ((0, 0),) * 3, ((0, 99),) * 3)
    background, stages, open_ends = 0, 1, False

    def shapes(self):
        return {"transitions": (3, 3), **dict.fromkeys(("stay", "advance", "final"), (3,))}

    def options(self):
        return {"background": self.background, "stages": self.stages, "open_ends": self.open_ends}

    def build(self, emissions, **arguments):
        items, windows = by_sequence(self.items, emissions), by_sequence(self.windows, emissions)
        return F.Transcript(emissions, items, windows=windows, **self.options(), **arguments)

    def enumerate(self, b, **scores):
        items = [item for item in self.items[b % 4] if item >= 0]
        return enumeration.alignments(items=items, windows=self.windows[b % 4], **self.options(), **scores)


class StagedTranscript(Transcript):
    stages, open_ends = 2, True


class Signed(Case):
    states = 2
    timed = ("emissions", "instance_logits")
    labels = (1, 0)

    def shapes(self):
        return {"transitions": (self.states, self.states), "instance_logits": (self.states,)}

    def enumerate(self, b, emissions, transitions, instance_logits, initial, **rest):
        return enumeration.signed(
            emissions, transitions, instance_logits, initial, self.rule(self.labels[b % 2], **rest)
        )


class Counts(Signed):
    def shapes(self):
        return {**super().shapes(), "count_scores": (4,)}

    def build(self, emissions, count_scores, **arguments):
        return F.Counts(emissions, count_scores=count_scores[: emissions.shape[1] + 1], **arguments)

    def rule(self, label, count_scores):
        return lambda count, frames: count_scores[min(count, 3)]


class Presence(Signed):
    def build(self, emissions, **arguments):
        return F.Presence(emissions, labels=by_sequence(self.labels, emissions), **arguments)

    def rule(self, label):
        return lambda count, frames: 0.0 if (count > 0) == label else -math.inf


class QuadraticBag(Signed):
    method = "quadratic"
    tame = ("omega",)

    def shapes(self):
        return {**super().shapes(), "omega": ()}

    def build(self, emissions, **arguments):
        return F.Bag(emissions, labels=by_sequence(self.labels, emissions), method=self.method, **arguments)

    def rule(self, label, omega):
        return enumeration.bag_score(omega, label)


class LinearBag(QuadraticBag):
    method = "linear"


class Segments(Case):
    states = 2
    timed = ("emissions", "start_scores", "end_scores")
    limits = (1, 2)

    def shapes(self):
        vectors = dict.fromkeys(("final", "tail", "start_scores", "end_scores"), (2,))
        return {"transitions": (2, 2), "durations": (2, 3), **vectors}

    def build(self, **arguments):
        return F.Segments(max_lengths=self.limits, **arguments)

    def enumerate(self, b, start_scores, end_scores, **scores):
        return enumeration.segmentations(starts=start_scores, ends=end_scores, limits=self.limits, **scores)


class Timestamps(Segments):
    """Unsorted normal starts within a band, and certain one-sided ends."""

    tame = ("noise", "chances")
    starts, start_counts = ((2.2, 0.4), (0.9, math.nan), (math.nan, math.nan)), (2, 1, 0)
    ends, end_counts = ((1.5,), (-0.5,), (0.0,)), (1, 1, 0)
    spurious = False

    def shapes(self):
        return {**super().shapes(), "noise": (3,), "chances": (2, 2)}

    def build(self, emissions, noise, chances, **arguments):
        wide = widest_dtype(noise.device)
        noise, chances = noise.to(wide), chances.to(wide).sigmoid()
        early = TransformedDistribution(
            Exponential(noise[2].exp(), validate_args=False),
            [AffineTransform(0.0, -1.0)],
            validate_args=False,
        )
        reports = [
            F.Reports(
                by_sequence(self.starts, emissions),
                Normal(noise[0], noise[1].exp(), validate_args=False),
                chances[0],
                "start",
                by_sequence(self.start_counts, emissions),
                1.5,
                chances[1] if self.spurious else None,
            ),
            F.Reports(
                by_sequence(self.ends, emissions),
                early,
                torch.tensor([0.0, 1.0], device=emissions.device),
                "end",
                by_sequence(self.end_counts, emissions),
            ),
        ]
        frame_times = torch.arange(emissions.shape[1], device=emissions.device).expand(emissions.shape[:2])
        return F.Timestamps(
            emissions, frame_times=frame_times, reports=reports, max_lengths=self.limits, **arguments
        )

    def enumerate(self, b, noise, chances, **scores):
        def normal(offset):
            z = (offset - noise[0]) / noise[1].exp()
            return -z * z / 2 - noise[1] - math.log(2 * math.pi) / 2 if abs(offset) <= 1.5 else -math.inf

        def early(offset):
            return noise[2] + noise[2].exp() * offset if offset <= 0 else -math.inf

        b, chances, zeros = b % 3, chances.sigmoid(), torch.zeros(2, dtype=torch.float64)
        starts = torch.tensor(self.starts[b][: self.start_counts[b]]).tolist()
        types = [
            (starts, normal, chances[0], chances[1] if self.spurious else zeros, False),
            (self.ends[b][: self.end_counts[b]], early, zeros + torch.arange(2), zeros, True),
        ]
        return enumeration.matched(super().enumerate(b, **scores), range(9), types)


class SpuriousTimestamps(Timestamps):
    spurious = True


CASES = [
    case()
    for case in (
        Chain,
        Cycle,
        Sparse,
        Repetitions,
        Transcript,
        StagedTranscript,
        Counts,
        Presence,
        QuadraticBag,
        LinearBag,
        Segments,
        Timestamps,
        SpuriousTimestamps,
    )
]
