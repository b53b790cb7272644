"""A model on a live stream, against the same model offline."""

import io
import pickle

import numpy as np
import pytest
import torch

import torch_wsar as wsar
from tests.api.test_front_door import BRIEF, arrays_of
from tests.examples import RATE, WEAK_REPORTS, signal


def followed(stream, x, sizes):
    """Its probabilities and its news, for chunks of these sizes in turn."""
    chances, news = [], []
    for chunk in [*np.split(x, np.cumsum(sizes)), None]:
        chances.append(stream.finish() if chunk is None else stream.push(chunk))
        news += stream.news
    return np.concatenate(chances), news


@pytest.fixture(scope="module")
def model(trained):
    return wsar.load(trained("bags")[0])


@pytest.fixture(scope="module")
def x(roots):
    """With a gap, one channel lost for a while, and a last frame that is not full."""
    x = arrays_of(roots["bags"])["day0"][:2401].astype(np.float32)
    x[401:470], x[1500:1530, 2] = np.nan, np.nan
    return x


def test_a_long_lag_gives_the_offline_answer(model, x):
    (chances, news), offline = followed(model.stream(30), x, [50] * 40), model.predict(x, rate=20)
    np.testing.assert_allclose(chances, offline.predictions["recording"].probabilities, atol=1e-3)
    for kind in ("start", "end"):
        told = [(one.label, round(one.time, 6)) for one in news if one.kind == kind]
        assert told == offline.segments.select("label", kind).rows()


@pytest.mark.parametrize("lag", [0, 1.0, 7.3])
def test_each_frame_is_the_offline_answer_for_what_had_come(model, x, lag):
    stream, given, stride = model.stream(lag), 0, model.predictor.stride
    for end in range(stride, 300, stride):
        found = stream.push(x[end - stride : end])
        assert given + len(found) == max(0, int((end / RATE - lag) / stream.step + 1e-9))
        if len(found) and end // stride % stream._schedule.hop == 0 and end % 40 == 0:
            offline = model.predict(x[:end], rate=20).predictions["recording"].probabilities
            np.testing.assert_allclose(found, offline[given : given + 1], atol=1e-4)
        given += len(found)


@pytest.mark.parametrize("kind", ["bags", "reports", "sets"])
def test_chunks_and_a_restored_state_change_nothing(trained, roots, kind):
    model, x = wsar.load(trained(kind)[0]), next(iter(arrays_of(roots[kind]).values()))[:430]
    whole, news = followed(model.stream(3), x, np.zeros(0, int))
    assert news
    first = model.stream(3)
    before, earlier = [first.push(row) for row in x[:3]], []
    for chunk in np.split(x[3:277], [0, 1, 90, 133]):
        before.append(first.push(chunk))
        earlier += first.news
    torch.save(first.state_dict(), file := io.BytesIO())
    second = model.stream(3)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    after, later = followed(second, x[277:], [7] * 20)
    np.testing.assert_array_equal(np.concatenate([*before, after]), whole)
    assert earlier + later == news
    with pytest.raises(ValueError, match="this model and this lag"):
        model.stream(4).load_state_dict(first.state_dict())


def test_the_state_does_not_grow(model, x):
    stream, sizes = model.stream(6), []
    for _ in range(4):
        stream.push(x[:2400])
        sizes.append(sum(value.numel() for value in stream.state_dict().values() if torch.is_tensor(value)))
    assert len(set(sizes)) == 1
    assert len(pickle.dumps(stream.state_dict())) < x.nbytes / 4


def test_each_event_is_told_once(trained, roots):
    model, x = wsar.load(trained("reports", *WEAK_REPORTS)[0]), arrays_of(roots["reports"])["day0"][:800]
    offline = model.predict(x, rate=20).repetitions["start"].to_list()
    assert len(offline) > 5
    events = [one for one in followed(model.stream(4), x, [20] * 30)[1] if one.kind == "event"]
    assert [one.time for one in events] == pytest.approx(offline, abs=0.05)
    assert [one.so_far for one in events] == list(range(1, len(events) + 1))


def test_repetitions_are_counted_as_they_happen(trained):
    x = signal(np.random.default_rng(1), 26, [(4, 20, "curl")]).drop("time").to_numpy()
    stream, told = wsar.load(trained("sets")[0]).stream(2), []
    for second, chunk in enumerate(np.split(x, 26), 1):
        stream.push(chunk)
        told += [(second, one) for one in stream.news if one.kind == "repetition"]
    assert [(one.label, one.so_far) for _, one in told] == [("curl", count) for count in range(1, 9)]
    assert all(second <= 4 + 2 * one.so_far + 4 for second, one in told[2:])


def test_what_is_refused(model, roots):
    with pytest.raises(ValueError, match="lag is -1"):
        model.stream(-1)
    stream = model.stream(1)
    with pytest.raises(ValueError, match=r"shape \[6, 20\], but must be \[samples, 6\]"):
        stream.push(np.zeros((6, 20)))
    assert stream.finish().shape == (0, 2)
    with pytest.raises(ValueError, match="has finished"):
        stream.push(np.zeros((1, 6)))
    with pytest.raises(ValueError, match="cannot follow a stream"):
        wsar.train(roots["sets"], model="commonest", trainer=BRIEF).stream(1)
