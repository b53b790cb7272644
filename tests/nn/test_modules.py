"""Every encoder and head must behave as any torch module does."""

import copy
import math
import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.devices import no_cpu_tensors
from torch_wsar import nn
from torch_wsar.functional.devices import as_seconds

LENGTHS = [10, 4, 1]


def reporter(noise=nn.NormalNoise, **options):
    return nn.Reporter(noise(1.0, **options), 0.8, max_offset=3.0)


def plain(module, x, lengths):
    return module(x, lengths)


def bags(module, x, lengths):
    return module(x, torch.ones(x.shape[0], 2, dtype=torch.long, device=x.device), lengths)


def reported(module, x, lengths):
    times = as_seconds(torch.arange(x.shape[1], device=x.device)).expand(x.shape[:2])
    return module(x, times, {kind: times[:, :1].clone() for kind in module.reporters}, lengths)


def counted(module, x, lengths):
    return module.log_likelihood(
        x, torch.zeros_like(lengths), lengths, (lengths > 3).long(), max_repetitions=2
    )


def unlabelled(module, x, lengths):
    return module.structure(module.scores(x, lengths), None, lengths).log_partition()


MODULES = {
    "identity": (lambda: nn.IdentityEncoder(3), plain),
    "conv": (lambda: nn.ConvEncoder(3, 8, 3), plain),
    "recurrent": (lambda: nn.RecurrentEncoder(3, 4, 2), plain),
    "pyramid": (lambda: nn.PyramidEncoder(3, 8, 4), plain),
    "statistics": (lambda: nn.StatisticsEncoder(3, 8, 2), plain),
    "hmm": (lambda: nn.HMM(nn.GaussianEmissions(3, 3, "full")), plain),
    "cycle": (
        lambda: nn.CyclicHMM(nn.ModuleEmissions(nn.ConvEncoder(3, 4, 2), 4, takes_lengths=True)),
        plain,
    ),
    "rest-cycle-rest": (lambda: nn.RestCycleRest(nn.GaussianEmissions(5, 3)), plain),
    "mixture": (lambda: nn.CyclicMixture(3, 2, 3), plain),
    "mixture-counts": (lambda: nn.CyclicMixture(3, 2, 3), counted),
    "arhmm": (
        lambda: nn.ARHMMMIL(3, 2, 0),
        lambda module, x, lengths: module(x, torch.ones_like(lengths), lengths),
    ),
    "bag": (lambda: nn.BagHead(3, 2, exclusive=True), bags),
    "presence": (lambda: nn.BagHead(3, 2, "presence"), bags),
    "majority": (lambda: nn.BagHead(3, 2, "majority"), bags),
    "attention": (lambda: nn.AttentionBagHead(3, 2), bags),
    "semi-crf": (
        lambda: nn.SemiCRF(
            3,
            nn.QuadraticDurations(4),
            reporter(nn.ExponentialNoise, direction="early"),
            reporter(),
            open_ends=True,
        ),
        reported,
    ),
    "nested": (
        lambda: nn.NestedSegments(3, nn.FreeDurations(4), reporter(nn.StudentNoise), reporter(), reporter()),
        reported,
    ),
    "timeline": (lambda: nn.TimelineHead(3, 2, 5.0), unlabelled),
    "sensors": (lambda: nn.SensorBagClassifier(1, 3, 2), lambda module, x, lengths: module(x[:, :1])),
}
pytestmark = pytest.mark.parametrize("name", MODULES)


def build(name):
    module = MODULES[name][0]().eval()
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return module, MODULES[name][1], torch.randn(3, 10, 3, requires_grad=True), torch.tensor(LENGTHS)


def with_gradients(call, module, x, lengths):
    out = call(module, x, lengths)
    return out, torch.autograd.grad(
        out.sin().sum(), [x, *module.parameters()], allow_unused=True, materialize_grads=True
    )


def test_a_batch_is_its_sequences_alone(name):
    module, call, x, lengths = build(name)
    out, gradients = with_gradients(call, module, x, lengths)
    assert out.isfinite().all()
    dirty = (
        x.detach().masked_fill(torch.arange(10)[:, None] >= lengths[:, None, None], math.nan).requires_grad_()
    )
    assert_close(with_gradients(call, module, dirty, lengths), (out, gradients))
    for b, length in enumerate(LENGTHS):
        alone = call(module, x[b : b + 1, :length], lengths[b : b + 1])[0]
        assert_close(out[b, :length] if out.dim() == 3 else out[b], alone)


def test_copies_are_the_same_model(name):
    module, call, x, lengths = build(name)
    fresh = MODULES[name][0]().eval()
    fresh.load_state_dict(module.state_dict())
    for other in (fresh, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert_close(call(other, x, lengths), call(module, x, lengths))


def test_autocast(name):
    module, call, x, lengths = build(name)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        out, gradients = with_gradients(call, module, x, lengths)
    assert_close(out.float(), call(module, x, lengths), rtol=0.05, atol=0.1)
    assert all(gradient.isfinite().all() for gradient in gradients)


def check_compiled(name, backend):
    module, call, x, lengths = build(name)
    torch._dynamo.reset()
    compiled = torch.compile(call, fullgraph=True, backend=backend)
    assert_close(
        with_gradients(compiled, module, x, lengths),
        with_gradients(call, module, x, lengths),
        rtol=1e-4,
        atol=1e-4,
    )


def test_compiles_as_one_graph(name):
    if name == "recurrent":
        pytest.skip("torch.compile does not trace torch.nn.LSTM")
    check_compiled(name, "aot_eager")


def test_other_devices_make_no_cpu_tensor(name):
    module, call, x, lengths = build(name)
    module, x, lengths = module.to("meta"), x[:, :3].detach().to("meta").requires_grad_(), lengths.to("meta")
    with no_cpu_tensors():
        assert with_gradients(call, module, x, lengths)[1][0].is_meta
