import numpy as np
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from torch_wsar.estimators import (
    DPMIL,
    PART,
    ConcatenatedBags,
    MiGraph,
    MiSVM,
    MIWrapper,
    SensorDiscriminant,
    SimpleMI,
    load_estimator,
    make_learner,
    save_estimator,
)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def make_bags(count, seed):
    rng = np.random.default_rng(seed)
    classes = np.arange(count) % 3
    return [rng.normal(4 * np.eye(3)[own], 1, (rng.integers(1, 5), 3)) for own in classes], np.array(
        ["sit", "run", "hop"]
    )[classes]


class Spy(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.seen_, self.classes_ = X, np.unique(y)
        return self

    def predict_proba(self, X):
        return X


class WeightedSpy(Spy):
    def fit(self, X, y, sample_weight=None):
        self.weights_ = sample_weight
        return super().fit(X, y)


@pytest.mark.parametrize("wrap", [SimpleMI, MIWrapper])
@pytest.mark.parametrize("name", ["tree", "svm", "network", "knn", "forest", "adaboost", "part", "elm"])
def test_every_learner_learns_and_is_stored_without_pickle(wrap, name, tmp_path):
    model = wrap(make_learner(name, 150, **{"n_estimators": 5} if name == "forest" else {})).fit(
        *make_bags(150, 0)
    )
    bags, labels = make_bags(60, 1)
    assert model.score(bags, labels) > 0.9
    save_estimator(model, tmp_path / "model")
    np.testing.assert_array_equal(
        load_estimator(tmp_path / "model").predict_proba(bags), model.predict_proba(bags)
    )


def test_foreign_classes_and_damaged_trees_are_refused(tmp_path):
    save_estimator(SimpleMI(Spy()), tmp_path / "model")
    with pytest.raises(ValueError, match=r"Spy.*could run code"):
        load_estimator(tmp_path / "model")
    assert isinstance(load_estimator(tmp_path / "model", [f"{__name__}.Spy"]).estimator, Spy)
    model = SimpleMI(make_learner("tree", 30)).fit(*make_bags(30, 0))
    model.estimator_.tree_.children_left[0] = 10**6
    save_estimator(model, tmp_path / "model")
    with pytest.raises(ValueError, match="damaged"):
        load_estimator(tmp_path / "model")


def test_weights_reach_the_learner_or_are_resampled():
    bags = [np.zeros((1, 2)), np.ones((5, 2))] * 20
    pipeline = MIWrapper(make_pipeline(StandardScaler(), WeightedSpy())).fit(bags, [0, 1] * 20).estimator_
    assert pipeline[-1].weights_[:6].tolist() == [3, *[0.6] * 5]
    assert MIWrapper(Spy(), random_state=0).fit(bags, [0, 1] * 20).estimator_.seen_.mean() == 0.5


@pytest.mark.parametrize(("pooling", "expected"), [("mean", 0.7), ("geometric", 0.75), ("max", 0.9 / 1.4)])
def test_poolings_of_verdicts(pooling, expected):
    bags = np.array([[[0.9, 0.1], [0.5, 0.5], [np.nan, np.nan]]] * 2)
    assert MIWrapper(Spy(), pooling).fit(bags, [0, 1]).predict_proba(bags)[0, 0] == pytest.approx(expected)


def test_pipeline_clone_and_grid_search():
    pipeline = make_pipeline(
        FunctionTransformer(lambda bags: [2 * bag for bag in bags]), SimpleMI(make_learner("tree", 90))
    )
    grid = {
        "simplemi__summary": ["arithmetic", "geometric", "minimax", "midpoint"],
        "simplemi__estimator__max_depth": [1, 3],
    }
    search = GridSearchCV(clone(pipeline), grid, cv=3, error_score="raise").fit(*make_bags(90, 0))
    assert (search.best_params_["simplemi__estimator__max_depth"], search.best_score_ > 0.9) == (3, True)


def test_concatenation_fills_in_a_missing_sensor():
    model = ConcatenatedBags(Spy()).fit(np.array([[[1.0], [2.0]], [[3.0], [6.0]]]), [0, 1])
    assert model.predict_proba(np.array([[[5.0], [np.nan]]])).tolist() == [[5, 4]]


@pytest.mark.parametrize("model", [MiSVM(), DPMIL(2, random_state=0)], ids=repr)
def test_relabelling_finds_the_positive_instances(model):
    rng = np.random.default_rng(0)
    bags, labels = rng.normal(size=(80, 4, 2)), np.arange(80) % 2
    bags[labels == 1, 0] += 6
    model.fit(bags, labels)
    assert ((model.instance_decisions(bags) > 0) == (bags.sum(2) > 6)).mean() > 0.9


def test_mi_graphs_kernel_is_the_papers_sum(monkeypatch):
    monkeypatch.setattr("torch_wsar.estimators.mi_graph._PAIRS_AT_ONCE", 100)
    bags, classes = make_bags(12, 0)
    model = MiGraph(gamma=0.3).fit(bags, classes == classes[0])
    scaled = [model.scaler_.transform(bag) for bag in bags]

    def weights(bag):
        apart = [np.linalg.norm(a - b) for i, a in enumerate(bag) for b in bag[:i]] or [0]
        return np.array([1 / sum(np.linalg.norm(a - b) <= np.mean(apart) + 1e-12 for b in bag) for a in bag])

    def kernel(one, other):
        pairs = np.exp(-0.3 * ((one[:, None] - other) ** 2).sum(2))
        return weights(one) @ pairs @ weights(other) / (weights(one).sum() * weights(other).sum())

    expected = model.machine_.decision_function([[kernel(one, other) for other in scaled] for one in scaled])
    np.testing.assert_allclose(model.decision_function(bags), expected, atol=1e-9)
    assert model.score(bags, classes == classes[0]) == 1


def test_the_discriminant_sums_out_a_sensor_that_is_absent_or_strange():
    rng, labels = np.random.default_rng(0), np.arange(3000) % 3
    bags = (rng.normal(size=(3000, 6)) @ rng.normal(size=(6, 6)) + rng.normal(size=(3, 6))[labels]).reshape(
        -1, 3, 2
    )
    model, peer = SensorDiscriminant(0.0).fit(bags, labels), LinearDiscriminantAnalysis(solver="lsqr")
    expected = peer.fit(bags[:, :2].reshape(-1, 4), labels).predict_proba(bags[:50, :2].reshape(-1, 4))
    for third in (np.nan, [1e3, -1e3]):
        query = bags[:50].copy()
        query[:, 2] = third
        np.testing.assert_allclose(model.predict_proba(query), expected, atol=0.01)


def test_part_is_a_scikit_learn_classifier():
    reason = "a leaf's least size counts rows, not weights"
    check_estimator(
        PART(random_state=0),
        expected_failed_checks={"check_sample_weight_equivalence_on_dense_data": reason},
        on_skip=None,
    )


def test_faulty_bags_are_named():
    with pytest.raises(ValueError, match="Bag 1"):
        SimpleMI().fit([np.ones((2, 2)), np.array([[1, np.nan]])], [0, 1])


@pytest.mark.parametrize("metric", ["minkowski", "manhattan"])
@pytest.mark.parametrize("algorithm", ["kd_tree", "ball_tree"])
def test_neighbours_in_a_tree_load(tmp_path, algorithm, metric):
    from sklearn.neighbors import KNeighborsClassifier

    points = np.random.default_rng(0).normal(size=(200, 3))
    fitted = KNeighborsClassifier(algorithm=algorithm, metric=metric).fit(points, points[:, 0] > 0)
    save_estimator(fitted, tmp_path / "knn.skops")
    loaded = load_estimator(tmp_path / "knn.skops")
    np.testing.assert_array_equal(loaded.predict_proba(points + 0.1), fitted.predict_proba(points + 0.1))
