"""An estimator that another version of scikit-learn stored."""

import numpy as np
import pytest
import sklearn
from sklearn.ensemble import RandomForestClassifier

from torch_wsar.estimators import load_estimator, save_estimator


def stored_by_another_version(estimator, path, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr("sklearn.base.__version__", "1.5.2")
        save_estimator(estimator, path)
    return path


def test_it_opens_or_says_how(tmp_path, monkeypatch):
    x = np.random.default_rng(0).normal(size=(40, 3))
    forest = RandomForestClassifier(3, random_state=0).fit(x, x[:, 0] > 0)
    loaded = load_estimator(stored_by_another_version(forest, tmp_path / "sound", monkeypatch))
    np.testing.assert_array_equal(loaded.predict_proba(x), forest.predict_proba(x))
    del forest.estimators_[0].n_outputs_  # As if this version had added that.
    with pytest.raises(ValueError, match=rf"{sklearn.__version__}.*pip install scikit-learn==1\.5\.2"):
        load_estimator(stored_by_another_version(forest, tmp_path / "outdated", monkeypatch))
