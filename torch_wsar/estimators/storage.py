"""Save and load fitted estimators without pickle, through skops."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import sklearn

from torch_wsar.data.tables.sources import check_archive
from torch_wsar.data.tables.writing import write_atomically

_TREE = "sklearn.tree._tree.Tree"
_OURS = (
    "multi_instance.SimpleMI",
    "multi_instance.MIWrapper",
    "multi_instance.ConcatenatedBags",
    "mi_svm.MiSVM",
    "mi_graph.MiGraph",
    "dp_mil.DPMIL",
    "discriminant.SensorDiscriminant",
    "part.PART",
    "learners.ExtremeLearningMachine",
)
_TRUSTED = (
    _TREE,
    "sklearn.neighbors._kd_tree.KDTree",
    "sklearn.neighbors._ball_tree.BallTree",
    *(
        f"sklearn.metrics._dist_metrics.{name}Distance64"
        for name in ("Euclidean", "Manhattan", "Chebyshev", "Minkowski")
    ),
    "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
    *(f"torch_wsar.estimators.{name}" for name in _OURS),
)


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    if id(value) not in seen:
        seen.add(id(value))
        yield value
        inner = (
            value.values()
            if isinstance(value, dict)
            else value
            if isinstance(value, list | tuple)
            else getattr(value, "__dict__", {}).values()
        )
        for part in value.flat if isinstance(value, np.ndarray) and value.dtype == object else inner:
            yield from _parts(part, seen)


def _check_tree(tree: Any, features: int) -> None:
    """scikit-learn follows a tree's indices unchecked, so a damaged one would read out of bounds."""
    if not 0 < tree.node_count <= tree.capacity:
        raise ValueError("The stored estimator holds a damaged decision tree.")
    node, children = np.arange(tree.node_count), np.stack([tree.children_left, tree.children_right])
    sound = (
        ((children > node) & (children < tree.node_count)).all(0)
        & (tree.feature >= 0)
        & (tree.feature < features)
    )
    if not (sound | (children[0] == -1)).all():
        raise ValueError("The stored estimator holds a damaged decision tree.")


def to_bytes(estimator: Any) -> bytes:
    import skops.io  # It imports every scikit-learn estimator, which takes a second or two.

    return bytes(skops.io.dumps(estimator, compression=zipfile.ZIP_DEFLATED))


def from_bytes(content: bytes, trusted: Sequence[str] = ()) -> Any:
    import skops.io

    try:
        check_archive("The stored estimator", archive := zipfile.ZipFile(io.BytesIO(content)))
        if archive.testzip():
            raise zipfile.BadZipFile
        unknown = sorted(set(skops.io.get_untrusted_types(data=content)) - {*_TRUSTED, *trusted})
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, RuntimeError, OSError):
        raise ValueError("This is not a stored estimator, or it is cut short or damaged.") from None
    if unknown:
        raise ValueError(
            f"The stored estimator needs {unknown}, which could run code. "
            "If you trust them, list them in `trusted`."
        )
    stored_with = re.search(
        r'"_sklearn_version":.*?"content": "\W*([\w.+]+)', archive.read("schema.json").decode(), re.DOTALL
    )
    if not stored_with or stored_with[1] == sklearn.__version__:
        return _checked(skops.io.loads(content, trusted=[*_TRUSTED, *trusted]))
    try:
        with warnings.catch_warnings(action="ignore"):
            estimator = _checked(skops.io.loads(content, trusted=[*_TRUSTED, *trusted]))
            for part in _parts(estimator, set()):  # One that lacks what this version needs would fail later.
                if type(part).__module__.startswith("sklearn.") and hasattr(part, "n_features_in_"):
                    getattr(part, "predict", getattr(part, "transform", len))(
                        np.zeros((1, part.n_features_in_))
                    )
    except Exception as error:  # What changes between versions can raise anything.
        raise ValueError(
            f"The estimator was stored with scikit-learn {stored_with[1]}, and does not work with "
            f"{sklearn.__version__} ({error}). Use it where you have run pip install "
            f"scikit-learn=={stored_with[1]}, or train it again."
        ) from error
    return estimator


def _checked(estimator: Any) -> Any:
    for part in _parts(estimator, set()):
        if hasattr(part, "tree_"):
            _check_tree(part.tree_, getattr(part, "n_features_in_", 0))
        if getattr(part, "_tree", None) is not None:  # Neighbours' trees are followed unchecked too.
            metric = {"metric": part.effective_metric_, **part.effective_metric_params_}
            metric.pop("w", None)
            part._tree = type(part._tree)(part._fit_X, part.leaf_size, **metric)
    return estimator


def save_estimator(estimator: Any, path: str | PathLike[str]) -> None:
    write_atomically(Path(path).expanduser(), to_bytes(estimator))


def load_estimator(path: str | PathLike[str], trusted: Sequence[str] = ()) -> Any:
    """Only scikit-learn's and this library's classes are built, unless named in full in ``trusted``."""
    return from_bytes(Path(path).expanduser().read_bytes(), trusted)
