"""What the page can ask of its server. Arguments and answers are JSON."""

import shlex
from collections.abc import Sequence
from typing import Any

from torch_wsar.label.asking import listed_checks, next_check, next_question
from torch_wsar.label.rounds import Rounds
from torch_wsar.label.store import CHECKS
from torch_wsar.report.viewer import Mark, describe, label_marks

_MOST_BINS, _CHANNELS_SHOWN = 4000, 8


class Calls:
    """Each public method is one."""

    def __init__(self, rounds: Rounds, spot_checks: str | None, seed: int) -> None:
        self._rounds, self._store, self._study, self._seed = rounds, rounds.store, rounds.study, seed
        self._checks = listed_checks(rounds.study, spot_checks, seed) if spot_checks else None
        self._store.activities()  # A file that cannot be read is named now, and not at the first label.

    def study(self) -> dict[str, Any]:
        """What never changes."""
        study = self._study
        recordings = [
            describe(one) | {"channels": one.channels, "video": name in study.videos}
            for name, one in study.recordings.items()
        ]
        return {"name": study.root.name, "recordings": recordings, "shown": _CHANNELS_SHOWN}

    def _command(self) -> str:
        files = ",".join(f"'{file}'" for file in self._store.label_files())
        words = [
            "wsar-train",
            "experiment=timeline",
            f"data.root={self._study.root}",
            f"data.labels=[{files}]",
        ]
        return shlex.join(words)

    def state(self) -> dict[str, Any]:
        store, study, state = self._store, self._study, self._store.state()
        (by_recording, by_activity), status = store.counts(), self._rounds.status
        for name, own in study.labels.items():
            by_recording[name] += len(own)
            by_activity.update(activity for label, _ in own for activity in label.names or [""])
        return {
            "changes": state["changes"],
            "activities": store.activities(),
            "by_activity": by_activity,
            "by_recording": {name: count for name, count in by_recording.items() if name},
            "checks": [len(store.rows(CHECKS)), self._checks and len(self._checks)],
            "rounds": state["rounds"],
            "training": {key: status.get(key) for key in ("stage", "progress", "error", "predicted")},
            "folder": str(store.folder),
            "command": self._command(),
        }

    def recording(self, name: str) -> dict[str, Any]:
        study, given = self._study, self._study.given_group(self._study.recording(name).name)
        return {
            "earlier": label_marks(study.recordings[name], [label for label, _ in study.labels[name]]),
            "labels": self._store.marks(name),
            "segments": self._rounds.segments(name),
            "group": given or self._store.groups().get(name, ""),
            "group_is_given": bool(given),
            "offset": self._store.state()["offsets"].get(name, 0),
        }

    def outlines(self, name: str, start: float, end: float, bins: int, channel: int = 0) -> dict[str, Any]:
        recording, bins = self._study.recording(name), min(int(bins), _MOST_BINS)
        if not (0 <= start < end < float("inf") and bins > 0 and 0 <= channel < len(recording.channels)):
            raise ValueError("There is no such view.")
        origin, shown = float(recording.times[0]), slice(channel, channel + _CHANNELS_SHOWN)
        return {
            "signal": self._study.pyramid(name).between(origin, start, end, bins, shown) | {"first": channel},
            "chances": self._rounds.chances(name, start, end, 1 + bins // 2),
        }

    def edit(self, name: str, remove: Sequence[Mark] = (), add: Sequence[Mark] = ()) -> list[Mark]:
        return self._store.edit(name, remove, add)

    def rename(self, old: str | None = None, new: str | None = None) -> str | None:
        return self._store.rename(old, new)

    def group(self, name: str, group: str) -> None:
        self._store.set_group(name, group)

    def offset(self, name: str, seconds: float) -> None:
        """How long after the recording its video began."""
        with self._store.changing() as state:
            state["offsets"][self._study.recording(name).name] = float(seconds)

    def retrain(self) -> None:
        self._rounds.start()

    def ask(self, check: bool = False) -> dict[str, Any] | None:
        rounds, seed = self._rounds, self._seed
        moment = next_check(rounds, seed, self._checks) if check else next_question(rounds, seed)
        return moment._asdict() if moment else None
