"""Bags as estimators take them: ``[bags, instances, features]``, or a list of ``[instances, features]``."""

from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from torch_wsar.arrays import Array


def as_padded(bags: Any) -> tuple[Array, Array]:
    """One array, and which instances are present. An instance that is all NaN is absent."""
    if not isinstance(bags, np.ndarray) or bags.ndim != 3:
        own = [np.asarray(bag, float) for bag in bags]
        if not own or any(bag.ndim != 2 or bag.shape[1] != own[0].shape[-1] for bag in own):
            raise ValueError(
                "X must hold at least one bag, and each must be [instances, features] with the same features."
            )
        bags = np.full((len(own), max(map(len, own)), own[0].shape[1]), np.nan)
        for padded, bag in zip(bags, own, strict=True):
            padded[: len(bag)] = bag
    bags = bags.astype(float, copy=False)
    present = ~np.isnan(bags).all(2)
    faulty = (present & ~np.isfinite(bags).all(2)).any(1) | ~present.any(1)
    if faulty.any():
        raise ValueError(
            f"Bag {faulty.argmax()} of X is empty, or has an instance with only some features missing "
            "or infinite."
        )
    return bags, present


def training_bags(estimator: Any, bags: Any, labels: Any) -> tuple[Array, Array, Array]:
    """Also records ``classes_`` and ``n_features_in_``, and returns each bag's index into the classes."""
    bags, present = as_padded(bags)
    if np.shape(labels) != (len(bags),):
        raise ValueError(f"y has shape {list(np.shape(labels))}, but there are {len(bags)} bags.")
    check_classification_targets(labels)
    estimator.classes_, indices = np.unique(labels, return_inverse=True)
    estimator.n_features_in_ = bags.shape[2]
    return bags, present, indices


def two_class_bags(estimator: Any, bags: Any, labels: Any) -> tuple[Array, Array, Array]:
    found = training_bags(estimator, bags, labels)
    if len(estimator.classes_) != 2:
        raise ValueError(f"y must hold two classes, but holds {list(estimator.classes_)}.")
    return found


def query_bags(estimator: Any, bags: Any) -> tuple[Array, Array]:
    check_is_fitted(estimator)
    bags, present = as_padded(bags)
    if bags.shape[2] != estimator.n_features_in_:
        raise ValueError(
            f"X has {bags.shape[2]} features, but the estimator was fitted on {estimator.n_features_in_}."
        )
    return bags, present
