"""What each kind of label is worth, on a study of the suite.

``python -m benchmarks.labels STUDY.zip MEASUREMENT [overrides]``

Every measurement tests on every third subject, as the suite does. Labels that the study lacks are made
from the truth of the other subjects.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch

from torch_wsar.cli.program import read_config, start_logging
from torch_wsar.data import Corpus, Label, Recording, Span, read_dataset
from torch_wsar.tasks import load_task
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.core.schema import regularise
from torch_wsar.tasks.runs.fitting import fit
from torch_wsar.tasks.runs.recipes import settle
from torch_wsar.tasks.scoring.frames import compare, frame_updates
from torch_wsar.tasks.scoring.pooling import pool
from torch_wsar.tasks.scoring.yardstick import yardstick_of

Figures = Iterator[tuple[str, float]]
FORGOTTEN = 0.2


class Study:
    def __init__(self, root: Path, overrides: Sequence[str], checkpoint: Path | None) -> None:
        arguments = ["experiment=timeline", f"data.root={root}", "trainer.progress=false", *overrides]
        self.root, self.config, self.checkpoint = root, read_config("train", arguments), checkpoint
        corpus = read_dataset(root, labels="labels/taps.csv")
        self.train, self.test = regularise(corpus, self.config["model"]["max_rate"]).split(0, 3)
        self.names, self.truth, self.step = corpus.names, corpus.truth or {}, yardstick_of(corpus).step
        self.rng = np.random.default_rng(self.config["seed"])

    def labels(self, name: str, corpus: Corpus) -> list[Label]:
        labels = read_dataset(self.root, labels=f"labels/{name}.csv").labels
        return [label for label in labels if label.recording in corpus.recordings]

    def of_a_fifth(self, labels: Sequence[Label]) -> list[Label]:
        groups = self.train.sorted_groups[::5]
        return [label for label in labels if self.train.groups[label.recording] in groups]

    def fit(
        self, labels: Sequence[Label], unlabelled: bool = False, start_from: Path | None = None
    ) -> Predictor:
        corpus = replace(self.train, kind="mixed", labels=list(labels))
        corpus = corpus if unlabelled else corpus.labelled()
        settled = settle(self.config, corpus) | {"start_from": start_from and str(start_from)}
        return fit(settled, corpus, self.names)[0]

    def trained(self) -> Predictor:
        if self.checkpoint is None:
            raise SystemExit("This measurement needs --checkpoint, such as one of the suite's runs.")
        return load_task(self.checkpoint)

    @torch.no_grad()
    def f1(self, model: Predictor, corpus: Corpus | None = None) -> float:
        corpus, updates = corpus or self.test, []
        for name, recording in corpus.recordings.items():
            compared = compare(model.predict(recording), (corpus.truth or {})[name], self.names, self.step)
            updates += frame_updates(compared, self.names)
        return pool(updates, self.names).metrics["frame_f1"]

    def answers(self, moments: Sequence[tuple[str, float]]) -> list[Label]:
        """As someone who knows the truth would fill in questions. Where it is unknown they cannot."""
        taps = []
        for name, time in moments:
            names = tuple(span.label for span in self.truth[name] if span.start <= time < span.end)
            if "" not in names:
                taps.append(Label(name, names[:1], time, time, "during_some"))
        return taps

    def random_moments(self, recordings: Sequence[Recording], count: int) -> list[tuple[str, float]]:
        rows = np.array([len(recording.times) for recording in recordings])
        chosen = (recordings[i] for i in self.rng.choice(len(rows), count, p=rows / rows.sum()))
        return [(recording.name, float(self.rng.choice(recording.times))) for recording in chosen]


def mixture(study: Study) -> Figures:
    bags, taps = study.labels("bags", study.train), study.of_a_fifth(study.train.labels)
    yield "taps for a fifth of the subjects", study.f1(study.fit(taps))
    yield "both", study.f1(study.fit([*bags, *taps]))
    yield "bags for all", study.f1(study.fit(bags))


def forgetful(study: Study) -> Figures:
    bags = [
        bag._replace(names=tuple(name for name in bag.names if study.rng.random() >= FORGOTTEN))
        for bag in study.labels("bags", study.train)
    ]
    model = study.fit(bags)
    yield "bags with a fifth of the names left out", study.f1(model)
    if "bag_share_missed" in model.figures:
        yield "the share found to be left out", model.figures["bag_share_missed"]


def anchored_log(study: Study) -> Figures:
    log, taps = study.labels("log", study.train), study.of_a_fifth(study.train.labels)
    log = [label._replace(repetitions=None) for label in log]
    yield "a log without its counts", study.f1(study.fit(log))
    yield "that log for all, and taps for a fifth of the subjects", study.f1(study.fit([*log, *taps]))


def unlabelled(study: Study) -> Figures:
    taps = study.of_a_fifth(study.train.labels)
    yield "taps for a fifth, and the rest unlabelled", study.f1(study.fit(taps, unlabelled=True))


def prompts(study: Study) -> Figures:
    moments = study.random_moments(list(study.train.recordings.values()), len(study.train.labels))
    yield "as many random prompts as there are bouts", study.f1(study.fit(study.answers(moments)))


def some_taps(study: Study) -> Figures:
    taps = [tap._replace(kind="during_some") for tap in study.train.labels if study.rng.random() < 0.5]
    yield "taps on half of the bouts", study.f1(study.fit(taps))


def late_taps(study: Study) -> Figures:
    taps = []
    for tap in study.train.labels:
        time = tap.start + study.rng.normal(1, 2)
        taps.append(tap._replace(start=time, end=time))
    yield "taps 1 s late, give or take 2 s", study.f1(study.fit(taps))


def exact(study: Study) -> Figures:
    stretches = [
        Label(name, (span.label,), span.start, span.end, "exact")
        for name in study.train.recordings
        for span in study.truth[name]
        if span.label
    ]
    yield "exact stretches", study.f1(study.fit(stretches))


def _shuffled(
    recording: Recording, truth: Sequence[Span], rng: np.random.Generator
) -> tuple[Recording, list[Span]]:
    """Cut halfway between the bouts, and joined in another order."""
    spans = sorted(truth)
    cuts = [0, *(recording.index((a.end + b.start) / 2) for a, b in pairwise(spans)), len(recording.times)]
    rows, moved = list[int](), []
    for i in rng.permutation(len(spans)):
        shift = (len(rows) - cuts[i]) / recording.rate
        moved.append(Span(spans[i].start + shift, spans[i].end + shift, spans[i].label))
        rows += range(cuts[i], cuts[i + 1])
    return replace(recording, values=recording.values[rows]), moved


def script(study: Study) -> Figures:
    model, recordings, truth = study.trained(), {}, {}
    for name, recording in study.test.recordings.items():
        recordings[name], truth[name] = _shuffled(recording, study.truth[name], study.rng)
    yield "as recorded", study.f1(model)
    yield "in another order", study.f1(model, replace(study.test, recordings=recordings, truth=truth))


@torch.no_grad()
def alignment(study: Study) -> Figures:
    model = study.trained()
    for layout in ("taps", "log"):
        labels, errors, held = study.labels(layout, study.test), [], []
        for name, recording in study.test.recordings.items():
            segments = model.predict(recording, [label for label in labels if label.recording == name])
            spans = [span for span in sorted(study.truth[name]) if span.label]
            for side, kind in enumerate(("start", "end")):
                found = [one for one in segments.corrections if one.report.kind == kind]
                for span, one in zip(spans, found, strict=True):
                    errors.append(abs(one.time - span[side]))
                    held.append(one.low <= span[side] <= one.high)
        yield f"{layout}: median seconds off", float(np.median(errors))
        yield f"{layout}: share inside the 90% interval", float(np.mean(held))


MEASUREMENTS: dict[str, Callable[[Study], Figures]] = {
    one.__name__: one
    for one in (
        mixture,
        forgetful,
        anchored_log,
        unlabelled,
        prompts,
        some_taps,
        late_taps,
        exact,
        script,
        alignment,
    )
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("measurement", choices=MEASUREMENTS)
    parser.add_argument("overrides", nargs="*", help="for wsar-train")
    parser.add_argument("--checkpoint", type=Path, help="for script and alignment")
    options = parser.parse_args(arguments)
    start_logging()
    torch.set_num_threads(1)
    study = Study(options.study.expanduser(), options.overrides, options.checkpoint)
    for name, figure in MEASUREMENTS[options.measurement](study):
        print(f"{options.study.stem}, {name}: {figure:.3f}", flush=True)


if __name__ == "__main__":
    main()
