"""The paper's filter from the command line, and its two sweeps of noise."""

import numpy as np
import pytest
import torch

from benchmarks import noise
from tests import examples
from torch_wsar.data import DataError, read_dataset
from torch_wsar.tasks import load_task

FILTERED = ("model=filtered_events", "model.filter_channels=[acc_x]", "model.augment.rotation=0")


def first_day(root):
    corpus = read_dataset(root)
    curls = [span.start for span in corpus.truth["day0"] if span.label == "curl"]
    return corpus.recordings["day0"], corpus.labels_of["day0"], np.array(curls)


@pytest.mark.slow
def test_most_frames_are_ruled_out_and_the_events_are_still_found(trained, roots):
    folder, metrics = trained("reports", *FILTERED, *examples.WEAK_REPORTS, "model.filter_recall=0.9")
    assert min(metrics["event_f1"], metrics["frame_f1"]) > 0.8
    recording, labels, curls = first_day(roots["reports"])
    prediction = load_task(folder).predict(recording, labels)
    ruled_out = prediction.scores[:, 0].isneginf().numpy()
    assert ruled_out.mean() > 0.7
    assert not ruled_out[np.searchsorted(prediction.times, curls) - 1].any()
    assert len(prediction.repetitions) == pytest.approx(len(curls), abs=2)


def test_the_encoder_sees_only_the_filters_verdict_on_its_channels(trained, roots):
    task = load_task(trained("reports", *FILTERED, *examples.WEAK_REPORTS, "model.filter_recall=0.9")[0])
    x = torch.randn(1, 100, 6)

    def features(slow):
        x[..., 0] = slow
        with torch.no_grad():
            return task.module.encoder(x, torch.tensor([100]))

    assert torch.equal(features(4.0), features(5.0))
    assert not torch.allclose(features(4.0)[..., :-1], features(-4.0)[..., :-1])


def test_either_use_can_be_left_out(trained, roots, no_report):
    options = "model.filter_recall=null", "model.filter_augmentation=false", "trainer.steps_per_epoch=2"
    task = load_task(trained("reports", *FILTERED, *options)[0])
    assert task.encoder.enter.in_features == task.module.encoder.front_end[-1].out_channels
    assert task.predict(first_day(roots["reports"])[0]).scores.isfinite().all()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("model.filter_channels=[pulse]", "must list some, and not all, of .'acc_x'"),
        (f"model.filter_channels=[{','.join(examples.CHANNELS)}]", "not all"),
        ("model.filter_recall=99", "must be up to 1"),
        ("model.front_end=samples", "needs model.front_end=frames"),
    ],
)
def test_bad_options_are_named(roots, tmp_path, option, message):
    with pytest.raises(ValueError, match=message):
        examples.run(tmp_path, "experiment=reports", f"data.root={roots['reports']}", *FILTERED, option)


def test_a_filter_needs_events(roots, tmp_path):
    with pytest.raises(DataError, match="needs reports with kind=event"):
        examples.run(tmp_path, "experiment=reports", f"data.root={roots['timeline']}", *FILTERED)


def test_the_sweeps_reports_have_the_noise_asked_for(tmp_path):
    rng, times = np.random.default_rng(0), np.arange(5.0, 500, 5)
    labels = [{"recording": "day", "time": time, "label": "curl", "kind": "event"} for time in times]
    truth = [("day", time, time, "curl") for time in times]
    corpus = read_dataset(examples.write(tmp_path, {"day": examples.signal(rng, 505, [])}, labels, truth))
    reported = np.array([label.start for label in noise.with_reports(corpus, 0.5, 0).labels])
    assert len(reported) / len(times) == pytest.approx(0.8, abs=0.1)
    assert np.std(reported - 5 * np.round(reported / 5)) == pytest.approx(0.5, abs=0.1)
    exact = noise.with_reports(corpus, 0.0, 0)
    assert noise.reports_f1(exact, 0.1) == pytest.approx(2 * len(reported) / (len(reported) + len(times)))
