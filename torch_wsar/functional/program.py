"""One dynamic program as a torch op: its kernels, its portable twin, and the choice between them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_wsar.functional.backends import Backend, check_backend, try_triton
from torch_wsar.functional.logspace import clear_padding
from torch_wsar.functional.validate import (
    check_numbers,
    readable,
    require_numbers,
    require_untraced,
    require_within,
    to_array,
    to_arrays,
)
from torch_wsar.kernels.jit import Array
from torch_wsar.kernels.precision import can_start_narrow, stayed_in_reach
from torch_wsar.kernels.scan import weigh, weighted_sum
from torch_wsar.kernels.threads import spread

# A gradient of more numbers than this may be worth weighting on several threads.
_LARGE = 1_000_000
# A CUDA graph cannot capture work on the host. PyTorch has a way to say so from version 2.8.
_OP_OPTIONS: dict[str, Any] = {}
if hasattr(torch.Tag, "cudagraph_unsafe"):
    _OP_OPTIONS["tags"] = (torch.Tag.cudagraph_unsafe,)


class Argument(NamedTuple):
    name: str
    rank: int  #: With the batch axis, which a score that the batch shares leaves out.
    timed: bool = False


class Inputs(NamedTuple):
    """Differentiable scores, integer tensors (lengths first), and sizes known without reading data."""

    scores: Sequence[Tensor]
    layout: Sequence[Tensor]
    sizes: Sequence[int] = (0,)

    def with_scores(self, scores: Sequence[Tensor]) -> "Inputs":
        """Older versions of ``torch.compile`` cannot follow ``_replace``."""
        return Inputs(scores, self.layout, self.sizes)


class Arrays(NamedTuple):
    """:class:`Inputs` as a kernel takes them: contiguous, checked, and every score batched."""

    scores: list[Array]
    layout: list[Array]
    sizes: Sequence[int]
    threads: int
    narrow: bool  #: Whether exponents in float32 are worth trying; see ``kernels.precision``.


class Request(NamedTuple):
    """What is asked of a Triton kernel."""

    gradients: bool
    upstream: Tensor | None = None  #: The weights of a row's entries.
    best: bool = False  #: The parts of the best labelling, in place of the value and its gradients.


#: ``(arrays, gradients wanted, upstream gradient)`` to values and each sequence's gradients.
Runner = Callable[[Arrays, bool, Array | None], tuple[Array, Sequence[Array]]]


class Program:
    """Registers ``torch.ops.torch_wsar.<name>``.

    A program that returns one number a sequence works out its gradient in the same call, while the
    tape is still in cache. One that returns a row (``row`` gives its size) is run again by the
    backward pass, which alone knows how the entries are weighted.

    ``scaled`` says of some scores that their kernel keeps no exponents, which float32 could round.
    """

    def __init__(
        self,
        name: str,
        arguments: Sequence[Argument],
        run: Runner,
        portable: Callable[[Inputs], Tensor],
        *,
        row: Callable[[Sequence[Tensor]], int] | None = None,
        scaled: Callable[[list[Array]], bool] | None = None,
    ) -> None:
        self.name, self.arguments, self.run, self.row = name, arguments, run, row
        self._portable, self._scaled = portable, scaled
        schema = (
            "(Tensor[] scores, Tensor[] layout, SymInt[] sizes, bool gradients, Tensor? upstream, "
            "str backend) -> Tensor[]"
        )
        op = torch.library.custom_op(
            f"torch_wsar::{name}", self.compute, mutates_args=(), schema=schema, **_OP_OPTIONS
        )
        op.register_fake(self._fake)
        op.register_autograd(self._op_backward, setup_context=self._op_setup)
        self.op = getattr(torch.ops.torch_wsar, name).default

    def arrays(self, inputs: Inputs) -> Arrays:
        layout, given = to_arrays(inputs.layout), to_arrays(inputs.scores)
        frames, lowest, gain = given[0].shape[1], 0.0, 0.0
        require_within("lengths", layout[0], 1, frames)
        scores: list[Array] = []
        for (name, rank, timed), array in zip(self.arguments, given, strict=True):
            low, high = require_numbers(name, array, layout[0] if timed else None)
            lowest, gain = min(lowest, low), gain + high
            # Kernels take the large scores as they come, which saves a copy, and the rest in float64.
            array = array if timed else array.astype(np.float64, copy=False)
            scores.append(array if array.ndim == rank else array[None])
        narrow = can_start_narrow(frames, lowest, gain)
        return Arrays(scores, layout, inputs.sizes, torch.get_num_threads(), narrow)

    def evaluate(self, inputs: Inputs, gradients: bool, seed: Array | None) -> tuple[Array, Sequence[Array]]:
        """Run the kernel in the emissions' own floats if those are exact enough, and otherwise in float64."""
        arrays = self.arrays(inputs)
        emissions, *others = arrays.scores
        if emissions.itemsize == 8 or (self._scaled and self._scaled(arrays.scores)):
            return self.run(arrays, gradients, seed)
        if arrays.narrow:
            values, grads = self.run(arrays, gradients, seed)
            if stayed_in_reach(values.reshape(-1)):
                return values, grads
        return self.run(arrays._replace(scores=[emissions.astype(np.float64), *others]), gradients, seed)

    def run_triton(self, inputs: Inputs, backend: Backend, request: Request) -> list[Tensor] | None:
        """What :meth:`compute` gives, without leaving the device; or None if the host is to run it."""

        def run() -> list[Tensor]:
            from torch_wsar.functional.gpu import RUNNERS  # Here, as Triton is optional.

            require_untraced()
            self.check(inputs)
            scores = self.batched([score.detach() for score in inputs.scores])
            outputs = RUNNERS[self.name](inputs.with_scores(scores), request)
            return outputs if request.best else [out.to(scores[0].dtype).contiguous() for out in outputs]

        return try_triton(self.name, backend, inputs.scores[0], run)

    def compute(
        self,
        scores: Sequence[Tensor],
        layout: Sequence[Tensor],
        sizes: Sequence[int],
        gradients: bool,
        upstream: Tensor | None,
        backend: Backend,
    ) -> list[Tensor]:
        """The value, followed if asked by its gradient in each score for each sequence.

        For the host's kernel, tensors on another device are copied there, and the results back.
        """
        inputs = Inputs(scores, layout, sizes)
        outputs = self.run_triton(inputs, backend, Request(gradients, upstream))
        if outputs is not None:
            return outputs
        seed = None if upstream is None else to_array(upstream).astype(np.float64)
        values, grads = self.evaluate(inputs, gradients, seed)
        return [_to_tensor(out, scores[0]) for out in ((values, *grads) if gradients else (values,))]

    def _fake(
        self,
        scores: Sequence[Tensor],
        layout: Sequence[Tensor],
        sizes: Sequence[int],
        gradients: bool,
        upstream: Tensor | None,
        backend: Backend,
    ) -> list[Tensor]:
        batch = scores[0].shape[0]
        value = scores[0].new_empty((batch, self.row(scores)) if self.row else (batch,))
        return [value, *(score.new_empty(score.shape) for score in self.batched(scores) if gradients)]

    def batched(self, scores: Sequence[Tensor]) -> list[Tensor]:
        batch = scores[0].shape[0]
        return [
            score if score.dim() == argument.rank else score.expand(batch, *score.shape)
            for argument, score in zip(self.arguments, scores, strict=True)
        ]

    def check(self, inputs: Inputs) -> None:
        for argument, score in zip(self.arguments, inputs.scores, strict=True):
            check_numbers(argument.name, score, inputs.layout[0] if argument.timed else None)

    def portable(self, inputs: Inputs) -> Tensor:
        self.check(inputs)
        scores, lengths = self.batched(inputs.scores), inputs.layout[0]
        for i, argument in enumerate(self.arguments):
            scores[i] = clear_padding(scores[i], lengths) if argument.timed else scores[i]
        return self._portable(Inputs(scores, inputs.layout, inputs.sizes))

    def value(self, inputs: Inputs, backend: Backend) -> Tensor:
        if _uses_portable(backend):
            return self.portable(inputs)
        tracked = _tracked(inputs.scores)
        if not readable(inputs.scores[0]):
            return self._call_op(inputs, tracked and self.row is None, None, backend)[0]
        # Eager calls skip the dispatcher: its first call imports the compiler, which takes seconds.
        if tracked:
            return _Value.apply(self, inputs, backend, *inputs.scores)
        return self.compute(*inputs, False, None, backend)[0]

    def expectations(self, inputs: Inputs, backend: Backend) -> list[Tensor]:
        """The value and each sequence's gradients, themselves differentiable."""
        inputs = inputs.with_scores(self.batched(inputs.scores))
        tracked, eager = _tracked(inputs.scores), readable(inputs.scores[0])
        if _uses_portable(backend) or (tracked and not eager):
            return self.portable_expectations(inputs)
        if tracked:
            return list(_Expectations.apply(self, inputs, backend, *inputs.scores))
        if eager:
            return self.compute(*inputs, True, None, backend)
        return self._call_op(inputs, True, None, backend)

    def portable_expectations(self, inputs: Inputs) -> list[Tensor]:
        def run(inputs: Inputs) -> list[Tensor]:
            value, pull = torch.func.vjp(
                lambda *scores: self.portable(inputs.with_scores(scores)), *inputs.scores
            )[:2]
            return [value, *pull(torch.ones_like(value))]

        if torch.compiler.is_compiling():
            return run(inputs)
        self.check(inputs)
        if not torch.is_inference_mode_enabled():
            return run(inputs)
        with torch.inference_mode(False), torch.no_grad():  # Inference mode would make them all zero.
            return run(
                Inputs([s.clone() for s in inputs.scores], [t.clone() for t in inputs.layout], inputs.sizes)
            )

    def _call_op(
        self, inputs: Inputs, gradients: bool, upstream: Tensor | None, backend: Backend
    ) -> list[Tensor]:
        return list(
            self.op(
                list(inputs.scores), list(inputs.layout), list(inputs.sizes), gradients, upstream, backend
            )
        )

    def pull_back(
        self,
        inputs: Inputs,
        saved: Sequence[Tensor],
        upstream: Tensor,
        needed: Sequence[bool],
        backend: Backend,
    ) -> list[Tensor | None]:
        """The hand-written backward pass: the kernel's gradients, weighted and summed."""
        # The caller wants to differentiate again, or has a whole batch of weights for one kernel's row.
        if torch.is_grad_enabled() or (self.row is not None and vectorised(upstream)):
            pull = torch.func.vjp(lambda *scores: self.portable(inputs.with_scores(scores)), *inputs.scores)[
                1
            ]
            return list(pull(upstream))
        if not saved:
            call = (lambda *args: self.compute(*inputs, *args[1:])) if readable(upstream) else self._call_op
            saved = call(inputs, True, upstream if self.row else None, backend)[1:]
        grads: list[Tensor | None] = []
        for score, grad, wanted in zip(inputs.scores, saved, needed, strict=True):
            if wanted and self.row is None:
                grad = grad * upstream.view(-1, *[1] * (grad.dim() - 1))
            grads.append((grad if grad.dim() == score.dim() else grad.sum(0)) if wanted else None)
        return grads

    def _op_setup(self, ctx: Any, inputs: Any, output: list[Tensor]) -> None:
        scores, layout, ctx.sizes = inputs[:3]
        ctx.layouts, ctx.backend = len(layout), inputs[5]
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*scores, *layout, *(output[1:] if self.row is None else ()))

    def _op_backward(self, ctx: Any, upstream: list[Tensor]) -> tuple[Any, ...]:
        tensors, count = ctx.saved_tensors, len(self.arguments)
        inputs = Inputs(tensors[:count], tensors[count : count + ctx.layouts], ctx.sizes)
        saved = tensors[count + ctx.layouts :]
        grads = self.pull_back(inputs, saved, upstream[0], ctx.needs_input_grad[0], ctx.backend)
        return grads, [None] * ctx.layouts, None, None, None, None


def _to_tensor(array: Array, like: Tensor) -> Tensor:
    tensor = torch.from_numpy(
        np.asarray(array, np.float32 if like.dtype == torch.float32 else np.float64, "C")
    )
    return tensor if like.is_cpu else tensor.to(like.device)


def _weighted(grad: Array, weights: Array, shared: bool, in_place: bool) -> Array:
    """Each sequence's gradient times its weight; summed, for a score that the batch shares."""
    shape = grad.shape[1:]
    rows = np.ascontiguousarray(grad).reshape(len(grad), math.prod(shape))
    if shared:
        return weighted_sum(rows, weights).reshape(shape)
    rows = rows if in_place else rows.copy()
    work = int(np.count_nonzero(weights != 1)) * rows.shape[1] if rows.size > _LARGE else 0
    spread(lambda first, last: weigh(first, last, rows, weights), len(rows), torch.get_num_threads(), work)
    return rows.reshape(grad.shape)


def vectorised(upstream: Tensor) -> bool:
    """As under ``jacobian(vectorize=True)``, ``is_grads_batched`` or ``vmap``."""
    return torch._C._are_functorch_transforms_active() or torch._C._functorch.is_legacy_batchedtensor(
        upstream
    )


def _tracked(scores: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(score.requires_grad for score in scores)


def _uses_portable(backend: Backend) -> bool:
    check_backend(backend)
    if backend == "portable":
        return True
    return _transformed()


def _transformed() -> bool:
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def plainly_eager(tensor: Tensor) -> bool:
    """Whether a hand-written autograd function can be given this tensor."""
    return readable(tensor) and not _transformed()


class _Value(torch.autograd.Function):
    """A host kernel's gradients wait on the host, and only those that are asked for become tensors."""

    @staticmethod
    def forward(ctx: Any, program: Program, inputs: Inputs, backend: Backend, *scores: Tensor) -> Tensor:
        ctx.program, ctx.rest, ctx.backend, ctx.grads = program, inputs[1:], backend, ()
        outputs = program.run_triton(inputs, backend, Request(program.row is None))
        if outputs is not None:
            ctx.save_for_backward(*scores, *outputs[1:])
            return outputs[0]
        values, grads = program.evaluate(inputs, program.row is None, None)
        ctx.grads = grads if program.row is None else ()
        ctx.save_for_backward(*scores)
        return _to_tensor(values, scores[0])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        tensors, grads, needed = ctx.saved_tensors, ctx.grads, ctx.needs_input_grad[3:]
        scores, on_device = tensors[: len(needed)], tensors[len(needed) :]
        last_use = not torch._C._autograd._get_current_graph_task_keep_graph()
        if last_use:
            ctx.grads = ()
        if not grads or torch.is_grad_enabled() or vectorised(upstream) or not readable(upstream):
            inputs = Inputs(scores, *ctx.rest)
            saved = on_device or [_to_tensor(grad, scores[0]) for grad in grads]
            return None, None, None, *ctx.program.pull_back(inputs, saved, upstream, needed, ctx.backend)
        weights = to_array(upstream)
        pulled: list[Tensor | None] = [None] * len(scores)
        for i, score in enumerate(scores):
            if needed[i]:
                pulled[i] = _to_tensor(
                    _weighted(grads[i], weights, score.dim() < grads[i].ndim, last_use), score
                )
        return None, None, None, *pulled


class _Expectations(torch.autograd.Function):
    """Compiled posteriors, whose own gradient (a second derivative) takes the portable path."""

    @staticmethod
    def forward(
        ctx: Any, program: Program, inputs: Inputs, backend: Backend, *scores: Tensor
    ) -> tuple[Tensor, ...]:
        outputs = program.compute(*inputs, True, None, backend)
        ctx.program, ctx.rest, ctx.backend = program, inputs[1:], backend
        ctx.save_for_backward(*scores, *outputs)
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        count = len(ctx.program.arguments)
        inputs, outputs = Inputs(ctx.saved_tensors[:count], *ctx.rest), ctx.saved_tensors[count:]
        if upstream[0] is not None and all(one is None for one in upstream[1:]):
            # Only the value was used, and its gradients are the posteriors themselves.
            needed = ctx.needs_input_grad[3:]
            grads = ctx.program.pull_back(inputs, outputs[1:], upstream[0], needed, ctx.backend)
            return None, None, None, *grads
        pull = torch.func.vjp(
            lambda *scores: ctx.program.portable_expectations(inputs.with_scores(scores)), *inputs.scores
        )[1]
        pairs = zip(upstream, outputs, strict=True)
        return None, None, None, *pull([torch.zeros_like(out) if one is None else one for one, out in pairs])
