"""Whether a training run in a folder may go on: only with the settings and the data that it began with."""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from torch_wsar.api.configs import flat
from torch_wsar.api.folder import Output, refuse_earlier
from torch_wsar.api.outputs import TABLE_FILES
from torch_wsar.data import Corpus, Recording
from torch_wsar.data.parallel import each
from torch_wsar.data.tables.writing import write_atomically
from torch_wsar.tasks.core.files import file_digest
from torch_wsar.tasks.runs.checkpoint import checkpoint_file

RESULTS = ("model.ckpt", "metrics.json", "report.html", *TABLE_FILES)
BESIDE_RESULTS = ("figures/", "held_out_")  #: How the names of those begin that a run may not have.
_MAY_CHANGE = (
    "output",
    "resume",
    "overwrite",
    "jobs",
    "backend",
    "trainer.progress",
    "trainer.workers",
    "trainer.threads",
    "trainer.tensorboard",
    "score.tolerance",
    "score.bout_gap",
)


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def _samples_digest(recording: Recording) -> str:
    arrays = (np.ascontiguousarray(array).data for array in (recording.times, recording.values))
    return _digest([recording.channels, *(hashlib.sha256(array).digest() for array in arrays)])


def inputs_of(config: dict[str, Any], corpus: Corpus) -> dict[str, str]:
    """A digest of each thing that a run learns from or is scored by."""
    weights = [
        checkpoint_file(one) for one in (config["start_from"], config["trainer"]["encoder_weights"]) if one
    ]
    return {
        "recordings": _digest(
            [*corpus.recordings, *each(_samples_digest, corpus.recordings.values(), "Checking")]
        ),
        "groups": _digest(corpus.groups),
        "labels": _digest([label._replace(where="") for label in corpus.labels]),
        "truth": _digest(corpus.truth),
        "first weights": _digest([file_digest(path) for path in weights if path.is_file()]),
    }


class Progress:
    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        self.output, self.resume = Output(folder, config["overwrite"]), config["resume"]
        #: The folds' checkpoints, until the run has finished.
        self.folds = self.output.state / "resume"
        self.record = self.output.state / "run.json"
        afresh = config["overwrite"] and not self.resume
        self.begun = json.loads(self.record.read_text()) if self.record.exists() and not afresh else {}

    def claim(self) -> None:
        """Refuse a folder whose results are not those of a run that can go on."""
        going_on = self.begun and (self.resume or self.folds.exists())
        if not (self.output.overwrite or going_on):
            refuse_earlier(
                self.output.folder, RESULTS + ("config.yaml",) * self.output.is_foreign("config.yaml")
            )

    def _changes(self, now: dict[str, Any]) -> list[str]:
        settings, inputs = self.begun["settings"], self.begun["inputs"]
        return [
            f"{key} was {settings.get(key)!r}"
            for key in now["settings"] | settings
            if settings.get(key) != now["settings"].get(key) and key not in _MAY_CHANGE
        ] or [f"its {name} changed" for name, digest in now["inputs"].items() if inputs.get(name) != digest]

    def begin(self, config: dict[str, Any], inputs: dict[str, str]) -> dict[str, float] | None:
        """The metrics, if this very run has finished. An unfinished one goes on unasked, as when requeued."""
        folder, now = self.output.folder, json.loads(json.dumps({"settings": flat(config), "inputs": inputs}))
        changes = self._changes(now) if self.begun else []
        if changes and (self.resume or any(self.folds.glob("*/*.ckpt"))):
            raise ValueError(
                f"The run in {folder} cannot be resumed with other settings or data: "
                f"{'; '.join(changes[:5])}. "
                "Choose another output, or start again with overwrite=true resume=false."
            )
        if self.begun and not self.folds.exists() and (folder / "metrics.json").exists():
            return dict(json.loads((folder / "metrics.json").read_text()))
        if changes or not self.begun:
            shutil.rmtree(self.folds, ignore_errors=True)
        self.folds.mkdir(parents=True, exist_ok=True)
        write_atomically(self.record, json.dumps(now))
        with self.output.drafting() as draft:
            write_atomically(draft / "config.yaml", OmegaConf.to_yaml(config))
        return None

    def finish(self) -> None:
        shutil.rmtree(self.folds, ignore_errors=True)
