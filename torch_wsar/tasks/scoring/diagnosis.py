"""Signs that a run did not work, found without any truth."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, permutations

import numpy as np

from torch_wsar.data import Corpus
from torch_wsar.metrics.segments import likeness
from torch_wsar.tasks.core.predictions import Prediction, decide
from torch_wsar.tasks.scoring.yardstick import event_activities

# The share of frames or labels from which "nearly always" is taken as always.
_ALWAYS = 0.95
# Logs that are this alike follow a script.
_SCRIPTED = 0.75
# Sound bags seem to leave out less than this share.
_FORGETFUL = 0.1
_NAMED = 8
_IF_LOGGED = " Its neighbours in the logs may have taken its place. Add taps for a few recordings."


def some_of(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")


def _in_the_bags(corpus: Corpus) -> Iterator[str]:
    named = {
        name: {i for i, label in enumerate(corpus.labels) if name in label.names} for name in corpus.names
    }
    for name, bags in named.items():
        # If all do, the check has said so.
        if len(corpus.labels) > len(bags) >= _ALWAYS * len(corpus.labels):
            yield f"nearly every bag names {name!r}, so nothing tells it from background. Add some without."
    for name, other in permutations(named, 2):
        if len(named[name] & named[other]) >= _ALWAYS * len(named[name]):
            yield (
                f"{name!r} nearly always comes with {other!r} in the labels, so the two may be mixed up. "
                "Shorter bags would part them."
            )


def _scripted(corpus: Corpus) -> bool:
    logs = [[name for label in labels for name in label.names] for labels in corpus.labels_of.values()]
    alike = [likeness(*pair) for pair in pairwise(log for log in logs if log)]
    return bool(alike) and float(np.mean(alike)) >= _SCRIPTED


def _in_the_logs(corpus: Corpus) -> Iterator[str]:
    if len(corpus.names) == 1:
        yield (
            f"the logs name only {corpus.names[0]!r}, so it may be mixed up with the time between its bouts. "
            "Add taps for a few recordings."
        )
    elif _scripted(corpus) and all(label.repetitions is None for label in corpus.labels):
        yield (
            "the logs all have much the same order, so an activity may be mixed up with whatever usually "
            "happens near it, and log_accuracy would not show that. Add taps for a few recordings."
        )


def _in_the_predictions(corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[str]:
    names = predictions[0].labels
    together, frames = np.zeros((len(names), len(names))), 0
    for prediction in predictions:
        found = decide(prediction.probabilities, prediction.likeliest).astype(np.float32)
        together += found.T @ found
        frames += int(np.isfinite(prediction.probabilities).any(1).sum())
    listed = {segment.label for prediction in predictions for segment in prediction.segments}
    expected = {name for prediction in predictions for label in prediction.given for name in label.names}
    events = event_activities(corpus)  # A walk can well be one long bout of steps.
    for a, name in enumerate(names):
        if name in expected and name not in listed:
            advice = _IF_LOGGED if corpus.kind == "log" else ""
            yield f"{name!r} is never predicted, though the labels of these recordings name it.{advice}"
        elif name not in events and together[a, a] >= _ALWAYS * frames > 0:
            yield f"{name!r} is predicted nearly everywhere."
    for a, b in permutations(range(len(names)), 2):
        if together[a, b] >= _ALWAYS * together[a, a] > 0:
            yield f"{names[a]!r} is nearly always predicted together with {names[b]!r}."


def unclear_sets(predictions: Sequence[Prediction]) -> list[str]:
    """A warning, if any set has no clear cycle."""
    sets = [(one.recording.name, own.clear_cycle) for one in predictions for own in one.segments]
    unclear = [name for name, clear in sets if clear is False]
    if not unclear:
        return []
    shown = some_of(list(dict.fromkeys(unclear)))
    return [f"{len(unclear)} of {len(sets)} sets have no clear cycle, so do not trust their counts: {shown}."]


def unlike_training(predictions: Sequence[Prediction]) -> list[str]:
    """A warning, if any recording is."""
    ranked = sorted(((one.novelty or 0, one.recording.name) for one in predictions), reverse=True)
    names = [name for novelty, name in ranked if novelty > 1]
    words = (
        f"{len(names):,} of {len(ranked):,} recordings are unlike the training data, so look at them first"
    )
    return [f"{words}: {some_of(names)}."] * bool(names)


def diagnose(corpus: Corpus, predictions: Sequence[Prediction], metrics: Mapping[str, float]) -> list[str]:
    # Logs of one entry each are read as sets. Only a timeline scores them as logs.
    kind = "log" if corpus.kind == "sets" and "log_accuracy" in metrics else corpus.kind
    if kind in ("sets", "unlabelled") or not predictions:
        return unclear_sets(predictions)
    warnings: list[str] = []
    if kind == "bags":
        warnings += _in_the_bags(corpus)
    elif kind == "log":
        warnings += _in_the_logs(corpus)
    if metrics.get("bag_share_missed", 0.0) >= _FORGETFUL:
        warnings.append(
            f"the bags seem to leave out {metrics['bag_share_missed']:.0%} of what happened, or the signal "
            "hardly shows it. Give no bag for a time that nobody answered for."
        )
    warnings += _in_the_predictions(corpus, predictions)
    for name, value in metrics.items():
        baseline = metrics.get(f"{name}_baseline")
        if "bout_accuracy" in name:  # Where the events never pause, a trivial guess at bouts is the best.
            continue
        if name.startswith(("segment_", "edit_")):  # Frame F1 tells the same story.
            continue
        if baseline is not None and value <= baseline and "/" not in name:
            warnings.append(f"{name} is {value:.3f}, no better than the {baseline:.3f} of a trivial guess.")
    return warnings
