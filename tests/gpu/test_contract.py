"""The contract of tests/functional on Triton's kernels: in full on a GPU, briefly in the interpreter."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_map_only

from tests.functional import test_contract as contract
from tests.functional.cases import CASES
from tests.gpu.conftest import INTERPRETING, refuse_the_host
from torch_wsar.functional import backends

pytestmark = pytest.mark.parametrize("case", CASES, ids=repr)
on_a_gpu = pytest.mark.skipif(INTERPRETING, reason="too long for the interpreter")


@pytest.fixture(autouse=True)
def _on_triton(device, monkeypatch):
    """The contract's tensors are on the CPU. For a GPU they are carried to each kernel and back."""
    from torch_wsar.functional.gpu import RUNNERS

    def carried(run):
        def moved(tree, place):
            return tree_map_only(torch.Tensor, lambda tensor: tensor.to(place), tree)

        return lambda *arguments: moved(run(*moved(arguments, device)), "cpu")

    refuse_the_host(monkeypatch)
    monkeypatch.setattr(backends, "triton_can_reach", lambda tensor: True)
    for name, run in list(RUNNERS.items()):
        monkeypatch.setitem(RUNNERS, name, carried(run))


@pytest.fixture
def most_frames():
    return 6 if INTERPRETING else 100_000


@pytest.mark.parametrize(("scale", "forbidden"), [(1, 0.0), (1e4, 0.15)])
def test_matches_enumeration(case, scale, forbidden):
    lengths = [4, 1] if forbidden else [3, 4, 2]
    scores = contract.tracked(case.scores(len(lengths), 4, scale, forbidden))
    contract.check_against_enumeration(case, scores, lengths, "triton")


def test_padding_is_never_read(case):
    contract.test_padding_is_never_read(case, "triton")


def test_impossible_sequence_spoils_no_other(case):
    contract.test_impossible_sequence_spoils_no_other(case, "triton")


def test_errors_name_the_argument(case):
    contract.test_errors_name_the_argument(case, "triton")


def test_large_masks_act_as_forbidden(case, most_frames):
    contract.test_large_masks_act_as_forbidden(case, -1e30, most_frames)


def test_autocast(case, most_frames):
    contract.test_half_precision_and_autocast(case, torch.bfloat16, most_frames)


def test_float32_stays_close_to_float64(case, most_frames):
    contract.test_float32_stays_close_to_float64(case, 1 if INTERPRETING else 19, 300, 40, most_frames)


def test_compiles_as_one_graph(case):
    scores = contract.tracked(case.scores(2, 3))

    def value(**scores):
        return case.build(**scores, backend="triton").log_partition()

    torch._dynamo.reset()
    # Distributions are made inside the case, and the compiler cannot follow a transformed one.
    compiled = torch.compile(value, fullgraph="Timestamps" not in repr(case), backend="aot_eager")
    found, expected = (run(**scores) for run in (compiled, value))
    assert_close((found, contract.gradients(found, scores)), (expected, contract.gradients(expected, scores)))


test_huge_float32_scores = contract.test_huge_float32_scores
test_strided_and_expanded_tensors = contract.test_strided_and_expanded_tensors


@on_a_gpu
@pytest.mark.parametrize("scale", [0, 1])
def test_float32_over_long_sequences(case, scale):
    contract.test_float32_stays_close_to_float64(case, 3, 100_000, scale, 100_000)


@on_a_gpu
@pytest.mark.parametrize(("scale", "forbidden"), [(1, 0), (15, 0), (500, 0.03)])
def test_long_batches_match_portable_path(case, scale, forbidden, monkeypatch):
    contract.test_long_batches_match_portable_path(case, scale, forbidden, False, monkeypatch)


def test_derivatives_and_tracing(case):
    if INTERPRETING and repr(case) not in ("Chain", "Transcript"):
        pytest.skip("too long for the interpreter, and all programs share the code that these check")
    contract.test_first_and_second_derivatives(case)
    contract.test_vectorised_jacobians(case)
    contract.test_make_fx_records_the_op(case)
    contract.test_opcheck(case)
    contract.test_inference_mode(case, "triton")
