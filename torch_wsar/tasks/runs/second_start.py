"""Train a timeline once more if it cannot explain the very logs that it was trained on.

A log does not say how much of the time is background. Where the signal tells the activities apart only
roughly, training can give the background nearly all of it, and never takes that back.
"""

from collections.abc import Callable
from functools import partial

from torch_wsar.data import Corpus
from torch_wsar.lightning.learner import log
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.runs.building import Config
from torch_wsar.tasks.runs.launch import from_first_rank
from torch_wsar.tasks.timeline.task import TimelineTask

Trained = tuple[Task, Config]
# Logs that cost more than this many nats for each entry are not explained.
_UNEXPLAINED = 1.5
# The second start takes the background to last this share of what the first one did.
_BRIEFER = 0.2


def _is_open(config: Config, corpus: Corpus) -> bool:
    """Whether nothing but a guess has said how long the background lasts."""
    given = config["model"].get("background") is not None or config.get("start_from")
    return corpus.kind == "log" and config["supervision"] == "weak" and not given


def better_start(first: Trained, corpus: Corpus, train: Callable[[Config], Trained]) -> Trained:
    """``first``, or what ``train`` makes of a briefer background if the logs are likelier under that."""
    task, config = first
    if not isinstance(task, TimelineTask) or not _is_open(config, corpus):
        return first
    if task.heads[0].activities == 1:  # The likelihood of such a log tells only of the number of bouts.
        return first
    before = from_first_rank(partial(task.surprise_at_logs, corpus))
    if before <= _UNEXPLAINED:
        return first
    seconds = _BRIEFER * float(task.heads[0].first_durations[0])
    log.info("The model explains its own logs poorly, so model.background=%.3g is tried too.", seconds)
    model, tuned = {**config["model"], "background": seconds}, {**config["tune"], "grid": {}}
    other, other_config = train({**config, "model": model, "tune": tuned})
    assert isinstance(other, TimelineTask)
    after = from_first_rank(partial(other.surprise_at_logs, corpus))
    log.info("An entry cost %.2f nats at first, and now %.2f. The lower is kept.", before, after)
    if after < before:
        return other, other_config
    return first
