"""Run each round of training in the background, and keep its predictions and its score."""

import json
import os
import shutil
import subprocess
import sys
import threading
import uuid
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from torch_wsar.data import DataError
from torch_wsar.data.store import Stored, load_array, open_entry
from torch_wsar.label.store import Store
from torch_wsar.report.outline import Pyramid
from torch_wsar.report.viewer import Mark, segment_marks
from torch_wsar.tasks.core.predictions import Segment

_PYRAMIDS_KEPT = 4


class Rounds:
    """``data`` and ``overrides`` are what the user has set of ``wsar-train``'s."""

    def __init__(self, store: Store, data: Mapping[str, Any], overrides: Sequence[str]) -> None:
        self.store, self.study, self.overrides = store, store.study, list(overrides)
        self.data = {key: value for key, value in data.items() if key not in ("_target_", "root", "labels")}
        self.data = {key: value for key, value in self.data.items() if value is not None}
        self.data["cache"] = self.study.cache
        #: Of the latest round: its ``stage`` while it runs, its ``progress`` in that, and any ``error``.
        self.status: dict[str, Any] = {}
        self._home, self._starting = store.folder / ".wsar" / "predictions", threading.Lock()
        self._process: subprocess.Popen[str] | None = None
        self._stored = lru_cache(1)(lambda name: open_entry(self._home / name))
        self._pyramid = lru_cache(_PYRAMIDS_KEPT)(self._make_pyramid)

    def start(self) -> None:
        """A round that is still being scored gives way to the new one."""
        with self._starting:
            if self.status.get("stage") and not self.status.get("predicted"):
                return
            _, counts = self.store.counts()
            if not self.study.activities and not set(counts) - {""}:
                raise DataError("There is nothing to learn yet. Label an activity first.")
            self.stop()
            name = uuid.uuid4().hex
            job = {"root": str(self.study.root), "labels": self.store.label_files(), "data": self.data}
            job |= {"overrides": self.overrides, "predictions": str(self._home / name)}
            job["checkpoint"] = str(self.store.folder / "model.ckpt")
            self.status = {"stage": "Training"}
            self._process = subprocess.Popen(
                [sys.executable, "-m", "torch_wsar.label.training"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                encoding="utf-8",
                env=os.environ | {"TQDM_DISABLE": "1"},
            )
            given = self._process, job, name, self.status
            threading.Thread(target=self._watch, args=given, daemon=True).start()

    def stop(self) -> None:
        if self._process:
            self._process.kill()

    def _watch(self, process: Any, job: Mapping[str, Any], name: str, status: dict[str, Any]) -> None:
        labels, number = self.store.counts()[0].total() + sum(map(len, self.study.labels.values())), 0
        try:
            with process:
                process.stdin.write(json.dumps(job))
                process.stdin.close()
                for news in (
                    json.loads(line)["news"] for line in process.stdout if line.startswith('{"news"')
                ):
                    if "predicted" in news:
                        number = self._keep(name, news["predicted"], labels)
                    if "score" in news:
                        with self.store.changing() as state:
                            state["rounds"][number]["score"] = news["score"]
                    status |= news
            if process.returncode:
                status["error"] = f"Training ended with code {process.returncode}. The terminal may say why."
        except OSError as error:
            status["error"] = str(error)
        finally:
            status["stage"] = None

    def _keep(self, name: str, activities: Sequence[str], labels: int) -> int:
        """Gives the round's place."""
        with self.store.changing() as state:
            before, state["predicted"] = state["predicted"], {"entry": name, "names": activities}
            state["rounds"].append({"labels": labels})
        if before:
            shutil.rmtree(self._home / before["entry"], ignore_errors=True)
        return len(state["rounds"]) - 1

    def _latest(self) -> tuple[Stored | None, dict[str, Any]]:
        predicted = self.store.state()["predicted"]
        return predicted and self._stored(predicted["entry"]), predicted

    def _array(self, stored: Stored, kind: str, name: str) -> Any:
        return load_array(stored.arrays[f"{kind}_{stored.about['recordings'][name]['place']}"])

    def segments(self, name: str) -> list[Mark] | None:
        """None if there is no prediction."""
        (stored, predicted), recording = self._latest(), self.study.recording(name)
        if not stored or name not in stored.about["recordings"]:
            return None
        segments = (
            Segment(start, min(end, recording.end), predicted["names"][int(place)], confidence)
            for start, end, place, confidence in self._array(stored, "segments", name).tolist()
        )
        return segment_marks(recording, segments)

    def _make_pyramid(self, entry: str, name: str) -> Pyramid:
        stored: Any = self._stored(entry)
        times, chances = (self._array(stored, kind, name) for kind in ("times", "chances"))
        limits = np.array([[0.0], [1.0]]).repeat(chances.shape[1], 1)
        return Pyramid(times, chances, stored.about["recordings"][name]["step"], limits)

    def chances(self, name: str, start: float, end: float, bins: int) -> dict[str, Any] | None:
        (stored, predicted), origin = self._latest(), float(self.study.recording(name).times[0])
        if not stored or name not in stored.about["recordings"]:
            return None
        outline = self._pyramid(predicted["entry"], name).between(origin, start, end, bins, slice(None))
        return outline | {"names": predicted["names"]}

    def questions(self) -> list[tuple[str, float, float]]:
        """The recording, start and end of the bouts that the model would most like a tap on."""
        stored, _ = self._latest()
        return [one for one in stored.about["questions"] if one[0] in self.study.recordings] if stored else []
