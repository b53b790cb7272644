"""Sets cut to their true boundaries, for the segmented classification of Lake's chapter 7."""

from collections import Counter
from dataclasses import replace

from torch_wsar.data.corpus import Corpus, Label
from torch_wsar.data.layout import read_dataset
from torch_wsar.data.problems import DataError

_SHORTEST_REST = 5.0


def read_cropped_sets(root: str, rest: bool = False) -> Corpus:
    """A ``sets`` data set with ``truth.csv``.

    ``rest`` adds a class as large as the largest, from before the sets.
    """
    corpus = read_dataset(root)
    if any(problem.fatal for problem in corpus.problems):
        return corpus
    if corpus.kind != "sets" or set(corpus.truth or ()) != set(corpus.recordings):
        raise DataError(f"{root}: it must hold sets, and a truth.csv with a row for every recording.")
    spans = {name: own[0] for name, own in (corpus.truth or {}).items()}
    recordings = {
        name: recording.between(spans[name].start, spans[name].end)
        for name, recording in corpus.recordings.items()
    }
    groups, labels = dict(corpus.groups), list(corpus.labels)
    roomy = [
        name
        for name, span in spans.items()
        if rest and span.start - corpus.recordings[name].times[0] >= _SHORTEST_REST
    ]
    wanted = min(len(roomy), max(Counter(label.names for label in labels).values()))
    for name in (roomy[i * len(roomy) // wanted] for i in range(wanted)):
        before, title = corpus.recordings[name], f"{name} rest"
        recordings[title] = replace(before.between(before.times[0], spans[name].start), name=title)
        groups[title] = groups[name]
        labels.append(Label(title, ("rest",)))
    return Corpus("sets", recordings, groups, labels, None, corpus.problems)
