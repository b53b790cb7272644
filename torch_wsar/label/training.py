"""One round of training, in a process of its own. It reads a job as JSON, and prints its news as JSON."""

import gc
import json
import logging
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_wsar
from torch_wsar.data import Problem, ReadOptions, read_dataset
from torch_wsar.data.layout import read_recordings, study_files
from torch_wsar.data.store import save_entry
from torch_wsar.lightning.flavours import Callback
from torch_wsar.tasks.timeline.questions import choose_questions

_QUESTIONS, _STEPS_BETWEEN_NEWS, _OBJECTS_BETWEEN_COLLECTIONS = 300, 10, 50_000
# Each label is scored once, by a model that has seen the other half of the groups.
_FOLDS = 2


def tell(**news: Any) -> None:
    """If the server is gone, this fails, and training ends with it."""
    print(json.dumps({"news": news}), flush=True)


class Progress(Callback):
    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        if trainer.global_step % _STEPS_BETWEEN_NEWS == 0:
            tell(progress=module.progress())


def _train(job: dict[str, Any], **settings: Any) -> torch_wsar.Model:
    callbacks = [{"_target_": "torch_wsar.label.training.Progress"}]
    settings |= {"trainer.progress": False, "trainer.lightning.callbacks": callbacks}
    settings |= {f"data.{key}": value for key, value in job["data"].items()}
    return torch_wsar.train(job["root"], job["labels"], "experiment=timeline", *job["overrides"], **settings)


def _predict(job: dict[str, Any], model: torch_wsar.Model) -> None:
    """The recordings are read as the page read them, and so from its cache."""
    data, problems = dict(job["data"]), list[Problem]()
    reading = ReadOptions.of({key: data[key] for key in data.keys() & ReadOptions.__dataclass_fields__})
    files = study_files(job["root"], job["labels"], None, None, problems).recordings
    read = read_recordings(files, reading, data.get("channels"), data["cache"], problems)
    predictions = list(model.predict(read).predictions.values())
    recordings, arrays = {}, dict[str, Any]()
    for place, one in enumerate(predictions):
        recordings[one.recording.name] = {"place": place, "step": one.step}
        spans = [(*own[:2], one.labels.index(own.label), own.confidence) for own in one.segments]
        arrays |= {f"segments_{place}": np.array(spans).reshape(-1, 4), f"times_{place}": one.times}
        arrays[f"chances_{place}"] = one.probabilities
    questions = [
        (predictions[one.recording].recording.name, one.start, one.end)
        for one in choose_questions(predictions, _QUESTIONS, model.predictor.schema.tapped)
    ]
    save_entry(Path(job["predictions"]), {"recordings": recordings, "questions": questions}, arrays)


def _score(job: dict[str, Any]) -> dict[str, float] | None:
    if len(read_dataset(job["root"], labels=job["labels"], **job["data"]).sorted_groups) < _FOLDS:
        return None
    verdict = _train(job, folds=_FOLDS, refit=False).verdict
    if verdict is None or not (groups := verdict.groups).height:
        return None
    labels, right, trivial = groups.select("labels", "right", "trivial").to_numpy().T
    return {"right": float(right.sum() / labels.sum()), "trivial": float(trivial @ labels / labels.sum())}


def main() -> None:
    job = json.load(sys.stdin)
    logging.getLogger("torch_wsar").setLevel(logging.ERROR)
    torch.set_num_threads(1)  # The page needs the other cores.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        model = _train(job, folds=0)
        tell(stage="Predicting", progress=None)
        _predict(job, model)
        model.save(job["checkpoint"])
        tell(predicted=model.labels, stage="Scoring on held-out groups", progress=None)
        tell(score=_score(job))
    except (ValueError, OSError, MemoryError) as error:
        tell(error=str(error))


if __name__ == "__main__":
    main()
