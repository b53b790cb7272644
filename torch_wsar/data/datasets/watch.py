"""Shoulder exercises on a smartwatch (Burns et al., arXiv:1802.01489), as seglearn ships them."""

import hashlib
import io
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from torch_wsar.data.corpus import Corpus, Label
from torch_wsar.data.problems import DataError
from torch_wsar.data.recording import Recording

_SHA256 = "eb122f23cdf06ef6bd6c6c5312958ec5cf9d038e2e6d457b8081662c75a42537"
_RATE, _REPETITIONS = 50, 20
_NAMES = {
    "PEN": "pendulum",
    "ABD": "abduction",
    "FEL": "forward elevation",
    "IR": "internal rotation",
    "ER": "external rotation",
    "TRAP": "trapezius extension",
    "ROW": "row",
}


def read_watch(root: str | None = None) -> Corpus:
    """140 sets: 10 subjects, 7 exercises, both arms. ``root`` is ``watch_dataset.npy``, if not seglearn's."""
    if root is None:
        package = find_spec("seglearn")  # Found, not imported.
        if package is None or package.origin is None:
            raise DataError(
                "The watch data comes with seglearn: run `pip install seglearn`, or choose another "
                "experiment."
            )
        root = str(Path(package.origin).parent / "data" / "watch_dataset.npy")
    content = Path(root).expanduser().read_bytes()
    if hashlib.sha256(content).hexdigest() != _SHA256:
        raise DataError(
            f"{root}: it is not the file that seglearn 1.2.5 ships. It is a pickle, so no other is opened."
        )
    data = np.load(io.BytesIO(content), allow_pickle=True).item()
    recordings, groups, labels = {}, dict[str, str](), []
    for values, exercise, subject in sorted(
        zip(data["X"], data["y"], data["subject"], strict=True), key=lambda row: row[2]
    ):
        name = f"subject{subject:02d}_set{sum(group == str(subject) for group in groups.values()) + 1:02d}"
        recordings[name] = Recording(
            np.arange(len(values)) / _RATE, values.astype(np.float32), list(data["X_labels"]), name
        )
        groups[name] = str(subject)
        labels.append(Label(name, (_NAMES[data["y_labels"][exercise]],), repetitions=_REPETITIONS))
    return Corpus("sets", recordings, groups, labels)
