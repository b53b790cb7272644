"""What every structure must do, with and without its weak label."""

import math
from collections import Counter

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from tests.devices import no_cpu_tensors
from tests.functional.cases import CASES
from torch_wsar.kernels import memory

pytestmark = pytest.mark.parametrize("case", CASES, ids=repr)
LENGTHS = torch.tensor([4, 3, 1])


@pytest.fixture
def most_frames():
    """Under Triton's interpreter the same tests are given fewer."""
    return 100_000


def tracked(scores):
    return {name: value.clone().requires_grad_() for name, value in scores.items()}


def gradients(value, scores, weights=None):
    weights = torch.arange(len(value), dtype=value.dtype) - 0.5 if weights is None else weights
    return torch.autograd.grad(
        value, list(scores.values()), weights, allow_unused=True, materialize_grads=True
    )


def possible(case, scores, b, length):
    return [one for one in case.enumerate(b, **case.sequence(scores, b, length)) if one.score > -math.inf]


def by_path(labellings):
    chances = Counter()
    for one, chance in zip(
        labellings, torch.stack([one.score for one in labellings]).softmax(0).tolist(), strict=True
    ):
        chances[one.states] += chance
    return chances


def check_against_enumeration(case, scores, lengths, backend="auto"):
    structure = case.build(**scores, lengths=torch.tensor(lengths), backend=backend)
    value = structure.log_partition()
    marginals = structure.marginals()
    entropy = structure.entropy()
    best = structure.best_path()
    log_prob = structure.log_prob(best)
    total = 0 * scores["initial"].nan_to_num(neginf=0).sum()
    for b, length in enumerate(lengths):
        labellings = possible(case, scores, b, length)
        assert (best[b, length:] == -1).all()
        assert (marginals[b, length:] == 0).all()
        if not labellings:
            assert (value[b], entropy[b], marginals[b].abs().sum(), best[b].max()) == (-math.inf, 0, 0, -1)
            continue
        logs = torch.stack([one.score for one in labellings])
        total = total + (b - 0.5) * logs.logsumexp(0)
        paths = torch.nn.functional.one_hot(
            torch.tensor([one.states for one in labellings]), case.states
        ).double()
        assert_close(value[b], logs.logsumexp(0), rtol=0, atol=1e-9)
        assert_close(
            marginals[b, :length], torch.einsum("n,ntk->tk", logs.softmax(0), paths), rtol=0, atol=1e-9
        )
        assert_close(entropy[b], -(logs.softmax(0) * logs.log_softmax(0)).sum(), rtol=0, atol=1e-9)
        found = tuple(best[b, :length].tolist())
        assert max(one.score for one in labellings if one.states == found) >= logs.max() - 1e-9
        assert log_prob[b].exp().item() == pytest.approx(by_path(labellings)[found], abs=1e-9)
    for name, ours, theirs in zip(
        scores, gradients(value, scores), gradients(total[None], scores, torch.ones(1).double()), strict=True
    ):
        assert_close(
            ours, theirs.nan_to_num(), rtol=1e-9, atol=1e-9, msg=lambda text, name=name: f"{name}: {text}"
        )


def test_portable_path_matches_enumeration(case):
    check_against_enumeration(case, tracked(case.scores(3, 4, 3, 0.1)), LENGTHS.tolist(), "portable")


@pytest.mark.parametrize(("scale", "forbidden"), [(1, 0), (15, 0), (500, 0.03)])
@pytest.mark.parametrize("checkpointed", [False, True])
def test_long_batches_match_portable_path(case, scale, forbidden, checkpointed, monkeypatch):
    if checkpointed:
        monkeypatch.setattr(memory, "_WHOLE_TAPE", 0)
        monkeypatch.setattr(memory, "_BLOCK", 0)
    torch.set_num_threads(2)
    frames = 12 if "Spurious" in repr(case) else 70
    scores, lengths = tracked(case.scores(19, frames, scale, forbidden)), torch.randint(1, frames + 1, (19,))
    ours, theirs = (
        case.build(**scores, lengths=lengths, backend=backend).log_partition()
        for backend in ("auto", "portable")
    )
    assert ours.isfinite().any()
    assert_close(ours, theirs, rtol=1e-12, atol=1e-9)
    assert_close(gradients(ours, scores), gradients(theirs, scores), rtol=1e-8, atol=1e-8)


def test_a_long_impossible_sequence_has_no_gradient_in_float32(case):
    frames = 12 if "Spurious" in repr(case) else 40
    scores = {name: score.float() for name, score in case.scores(2, frames, 1, 0).items()}
    scores["emissions"][0, 5] = -math.inf
    scores = tracked(scores)
    value = case.build(**scores).log_partition()
    assert value[0] == -math.inf
    assert not any(grad.any() for grad in gradients(value, scores, torch.tensor([1.0, 0.0])))


def test_samples_follow_the_posterior(case):
    scores = case.scores(3, 4, forbidden=0.05)
    structure = case.build(**scores, lengths=LENGTHS)
    samples = structure.sample(4000, torch.Generator().manual_seed(1))
    assert torch.equal(samples, structure.sample(4000, torch.Generator().manual_seed(1)))
    for b, length in enumerate(LENGTHS.tolist()):
        labellings = possible(case, scores, b, length)
        chances = by_path(labellings) if labellings else {(-1,) * length: 1.0}
        seen = Counter(map(tuple, samples[:, b, :length].tolist()))
        assert set(seen) <= set(chances)
        for path, chance in chances.items():
            assert abs(seen[path] - 4000 * chance) <= 4.5 * math.sqrt(4000 * chance) + 2


def test_first_and_second_derivatives(case):
    scores = tracked(case.scores(2, 3))

    def query(name):
        return lambda *values: getattr(case.build(**dict(zip(scores, values, strict=True))), name)()

    values = tuple(scores.values())
    assert torch.autograd.gradcheck(query("log_partition"), values, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(query("log_partition"), values, fast_mode=True)
    assert torch.autograd.gradcheck(query("marginals"), values, fast_mode=True)
    assert torch.autograd.gradcheck(query("entropy"), values, fast_mode=True)


def test_torch_func(case):
    scores = case.scores(2, 4)
    emissions = scores.pop("emissions")
    marginals = case.build(emissions=emissions, **scores).marginals()
    gradient = torch.func.grad(lambda e: case.build(emissions=e, **scores).log_partition().sum())
    assert_close(torch.vmap(gradient)(torch.stack([emissions, emissions + 1]))[1], marginals)


def test_make_fx_records_the_op(case):
    scores, others = case.scores(2, 4), case.scores(2, 4, seed=1)["emissions"]
    emissions = scores.pop("emissions")

    def answers(emissions):
        structure = case.build(emissions=emissions, **scores)
        return structure.log_partition(), structure.marginals()

    assert_close(make_fx(answers)(emissions)(others), answers(others))
    with pytest.raises(RuntimeError, match="cannot be traced"):
        make_fx(lambda emissions: case.build(emissions=emissions, **scores).best_path())(emissions)


@pytest.mark.filterwarnings("ignore")
def test_jit_trace_is_refused(case):
    scores = case.scores(2, 4)
    emissions = scores.pop("emissions")
    with pytest.raises(RuntimeError, match="trace the encoder alone"):
        torch.jit.trace(
            lambda emissions: case.build(emissions=emissions, **scores).log_partition(), emissions
        )


def test_vectorised_jacobians(case):
    scores = case.scores(2, 3)
    emissions = scores.pop("emissions")

    def answers(emissions):
        structure = case.build(emissions=emissions, **scores)
        return structure.log_partition(), structure.marginals()[:, 0, 0]

    assert_close(*(jacobian(answers, emissions, vectorize=vectorize) for vectorize in (True, False)))


def test_opcheck(case):
    structure = case.build(**case.scores(3, 4), lengths=LENGTHS)
    scores, layout, sizes = structure._inputs
    scores = [score.detach().clone().requires_grad_() for score in scores]
    results = torch.library.opcheck(
        structure._program.op, (scores, list(layout), list(sizes), True, None, "auto")
    )
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("backend", ["auto", "portable"])
def test_padding_is_never_read(case, backend):
    clean = case.scores(3, 4)
    dirty = {name: value.clone() for name, value in clean.items()}
    for name in case.timed:
        dirty[name][torch.arange(4) >= LENGTHS[:, None]] = math.nan
    answers = []
    for scores in map(tracked, (clean, dirty)):
        structure = case.build(**scores, lengths=LENGTHS, backend=backend)
        value = structure.log_partition()
        answers.append((value, gradients(value, scores), structure.entropy(), structure.best_path()))
    assert_close(*answers, rtol=0, atol=0)


@pytest.mark.parametrize("backend", ["auto", "portable"])
def test_impossible_sequence_spoils_no_other(case, backend):
    scores = case.scores(2, 4)
    alone = tracked({name: value[:1] if name in case.timed else value for name, value in scores.items()})
    scores["emissions"][1, 2] = -math.inf
    scores = tracked(scores)
    value, expected = (case.build(**one, backend=backend).log_partition() for one in (scores, alone))
    assert value[1] == -math.inf
    assert_close(value[:1], expected)
    both = zip(
        scores,
        gradients(value, scores, torch.ones(2).double()),
        gradients(expected, alone, torch.ones(1).double()),
        strict=True,
    )
    for name, ours, theirs in both:
        assert_close(ours, torch.cat([theirs, 0 * theirs]) if name in case.timed else theirs)


def test_huge_float32_scores(case, most_frames):
    frames = min(50, most_frames)
    structure = case.build(**case.scores(2, frames, 1e6, dtype=torch.float32))
    assert_close(structure.marginals().sum(2), torch.ones(2, frames))
    log_prob = structure.log_prob(structure.best_path())
    assert log_prob.dtype == torch.float32
    assert ((log_prob <= 0) & (log_prob > -1)).all()


@pytest.mark.parametrize("mask", [-1e9, -1e30, torch.finfo(torch.float32).min])
def test_large_masks_act_as_forbidden(case, mask, most_frames):
    scores = case.scores(2, min(9, most_frames), dtype=torch.float32)
    answers = []
    for value in (mask, -math.inf):
        scores["emissions"][:, 5, 1] = value
        structure = case.build(**scores)
        answers.append((structure.log_partition(), structure.marginals(), structure.best_path()))
    assert_close(*answers)


@pytest.mark.parametrize("backend", ["auto", "portable"])
def test_inference_mode(case, backend):
    def answers():
        structure = case.build(**case.scores(3, 4), lengths=LENGTHS.clone(), backend=backend)
        drawn = structure.sample(2, torch.Generator().manual_seed(0))
        return (
            structure.log_partition(),
            structure.marginals(),
            structure.entropy(),
            structure.best_path(),
            drawn,
        )

    with torch.inference_mode():
        inside = answers()
    assert_close(inside, answers())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(case, dtype, most_frames):
    half = tracked(case.scores(1, min(2000, most_frames), dtype=dtype))
    with torch.autocast("cpu", dtype=dtype):
        value = case.build(**half).log_partition()
    exact = case.build(**{name: score.double() for name, score in half.items()})
    assert value.dtype == torch.float32
    assert_close(value.double(), exact.log_partition(), rtol=1e-5, atol=0.02)
    assert_close(
        torch.autograd.grad(value, half["emissions"])[0].double(), exact.marginals(), rtol=0, atol=0.01
    )


@pytest.mark.parametrize(
    ("batch", "frames", "scale"), [(19, 300, 1), (19, 300, 40), (3, 100_000, 1), (3, 100_000, 0)]
)
def test_float32_stays_close_to_float64(case, batch, frames, scale, most_frames):
    """Scores that never change round the same way at every frame, which is the worst case."""
    frames = min(frames, most_frames, 1000 if repr(case) == "QuadraticBag" else frames)
    scores = case.scores(batch, frames, scale or 1, dtype=torch.float32)
    for name in case.timed if scale == 0 else ():
        scores[name] = scores[name][:, :1].expand_as(scores[name])
    answers = []
    for dtype in (torch.float32, torch.float64):
        leaves = tracked({name: score.to(dtype) for name, score in scores.items()})
        value = case.build(**leaves).log_partition()
        answers.append(
            (value.double(), [part.double() for part in gradients(value, leaves, torch.ones_like(value))])
        )
    (value, grads), (exact, exact_grads) = answers
    assert_close(value, exact, rtol=1e-6, atol=2e-7 * frames)
    error = 1e-5 if frames < 1000 else 2e-3
    assert_close(grads[0], exact_grads[0], rtol=0, atol=error)
    assert_close(grads, exact_grads, rtol=error, atol=10 * error)
    assert grads[0].min() >= 0
    assert_close(grads[0].sum(2), exact_grads[0].sum(2), rtol=0, atol=1e-5)


def test_strided_and_expanded_tensors(case):
    scores = case.scores(2, 4)
    scores["emissions"] = (
        scores["emissions"][:1].transpose(1, 2).contiguous().transpose(1, 2).expand(2, -1, -1)
    )
    scores["initial"] = scores["initial"].repeat_interleave(2)[::2]
    plain = {name: value.contiguous() for name, value in scores.items()}
    assert_close(case.build(**scores).marginals(), case.build(**plain).marginals(), rtol=0, atol=0)


def test_empty_batch(case):
    assert case.build(**case.scores(0, 4)).marginals().shape == (0, 4, case.states)


@pytest.mark.parametrize("backend", ["auto", "portable"])
def test_errors_name_the_argument(case, backend):
    scores = case.scores(2, 4)
    for lengths in ([0, 4], [5, 4], [4], [1.5, 2]):
        with pytest.raises(ValueError, match="lengths"):
            case.build(**scores, lengths=torch.tensor(lengths), backend=backend).log_partition()
    for name in set(scores) - {"noise", "chances"}:
        broken = scores[name].clone()
        broken.view(-1)[0] = math.nan
        with pytest.raises(ValueError, match=name):
            case.build(**{**scores, name: broken}, backend=backend).log_partition()
        with pytest.raises(ValueError, match=f"{name} has shape"):
            case.build(**{**scores, name: scores[name].expand(5, 5, *scores[name].shape)}, backend=backend)


@pytest.mark.parametrize("backend", ["auto", "portable"])
def test_other_devices_make_no_cpu_tensor(case, backend):
    scores = tracked(
        {name: value.to("meta") for name, value in case.scores(3, 4, dtype=torch.float32).items()}
    )
    lengths = LENGTHS.to("meta")
    with no_cpu_tensors():
        structure = case.build(**scores, lengths=lengths, backend=backend)
        value = structure.log_partition()
        value.sum().backward()
        outputs = value, scores["emissions"].grad, structure.marginals(), structure.entropy()
    assert all(output.is_meta for output in outputs)
