"""A timeline as ONNX graphs: one for a whole recording, and one for a chunk of a stream."""

import logging
import warnings
from copy import deepcopy

import numpy as np
import onnx
import torch
from onnx import ModelProto, NodeProto, helper, numpy_helper, parser
from torch import Tensor, nn

from torch_wsar.deploy.smoother import Schedule, Smoother
from torch_wsar.nn import RecurrentEncoder
from torch_wsar.tasks.core.predictor import NeuralPredictor

_OPSET, _DOMAIN = 18, "torch_wsar"
# The smoother's ``recursion``, which torch cannot export for any length. Each # becomes a name of its own.
_RECURSION = """
recursion () => () {
    #length = Shape <end = 1> (#likelihoods)
    #count = Squeeze (#length)
    #zero = Constant <value_int = 0> ()
    #one = Constant <value_int = 1> ()
    #frames = Range (#zero, #count, #one)
    #last, #found = Scan (#first, #likelihoods, #frames) <
        num_scan_inputs = 2,
        body = #step (double[STATES] #before, double[STATES] #likelihood, int64 #frame)
            => (double[STATES] #after, double[STATES] #kept) {
            #joint = Mul (#before, #likelihood)
            #ahead = MatMul (#joint, #transitions)
            #total = ReduceSum (#ahead)
            #scaled = Div (#ahead, #total)
            #early = Less (#frame, #skipped)
            #after = Where (#early, #before, #scaled)
            #kept = Identity (#before)
        }
    >
}
"""
# From ``buffer`` to the smoother's ``frames``.
_FRAMING = """
    stride = Constant <value_ints = [STRIDE]> ()
    zero = Constant <value_ints = [0]> ()
    one = Constant <value_ints = [1]> ()
    nan = Constant <value_float = nan> ()
    rows = Shape <start = 1, end = 2> (buffer)
    negative = Neg (rows)
    lacking = Mod (negative, stride)
    pads = Concat <axis = 0> (zero, lacking)
    padded = Pad (buffer, pads, nan, one)
    shape = Constant <value_ints = [-1, STRIDE, CHANNELS]> ()
    frames = Reshape (padded, shape)
"""
_WHOLE = f"""
whole (float[1, samples, CHANNELS] samples) => (float[1, frames, ACTIVITIES] probabilities) {{
    buffer = Identity (samples)
    {_FRAMING}
    first = Identity (initial)
    skipped = Constant <value_int = 0> ()
    ended = Constant <value_float = 1.0> ()
    SMOOTHER = Identity ()
    probabilities = Unsqueeze (chances, zero)
}}
"""
# As ``Stream`` does. ``position`` has the frames before ``past``, and those that are settled.
_STREAM = f"""
stream (
    float[1, samples, CHANNELS] samples, bool last,
    float[1, kept, CHANNELS] past, double[STATES] filter, int64[2] position
) => (
    float[1, frames, ACTIVITIES] probabilities,
    float[1, next_kept, CHANNELS] next_past, double[STATES] next_filter, int64[2] next_position
) {{
    buffer = Concat <axis = 1> (past, samples)
    {_FRAMING}
    wait = Constant <value_ints = [WAIT]> ()
    back = Constant <value_ints = [BACK]> ()
    reach = Constant <value_ints = [REACH]> ()
    origin, settled = Split <num_outputs = 2> (position)
    total = ReduceSum (filter)
    begun = Cast <to = 9> (total)
    first = Where (begun, filter, initial)
    low = Sub (settled, origin)
    behind = Sub (low, back)
    anchor = Max (behind, zero)
    skipped = Squeeze (anchor)
    ended = Cast <to = 1> (last)
    SMOOTHER = Identity ()
    whole = Div (rows, stride)
    count = Shape <end = 1> (frames)
    due = Sub (whole, wait)
    not_less = Max (due, low)
    high = Where (last, count, not_less)
    given = Slice (chances, low, high, zero)
    probabilities = Unsqueeze (given, zero)
    next_behind = Sub (high, back)
    next_anchor = Max (next_behind, zero)
    row = Squeeze (next_anchor)
    next_filter = Gather (filters, row)
    spare = Sub (next_anchor, reach)
    dropped = Max (spare, zero)
    cut = Mul (dropped, stride)
    next_past = Slice (buffer, cut, rows, one)
    next_origin = Add (origin, dropped)
    next_settled = Add (origin, high)
    next_position = Concat <axis = 0> (next_origin, next_settled)
}}
"""


def _marker(first: Tensor, likelihoods: Tensor, transitions: Tensor, skipped: Tensor) -> Tensor:
    return torch.onnx.ops.symbolic(
        f"{_DOMAIN}::Recursion",
        (first, likelihoods, transitions, skipped),
        {"states": len(first)},
        dtype=torch.float64,
        shape=likelihoods.shape,
        version=1,
    )


class _LSTM(nn.Module):
    """ONNX's own operator for one of ``RecurrentEncoder``'s layers. Torch's would fix the length."""

    def __init__(self, lstm: nn.LSTM) -> None:
        super().__init__()
        self.width = lstm.hidden_size
        # Torch's gates are in the order input, forget, cell, output; ONNX's in input, output, forget, cell.
        inputs, hidden, *biases = (
            own.unflatten(0, (4, -1))[[0, 3, 1, 2]].flatten(0, 1) for own in lstm.parameters()
        )
        self.weights = nn.ParameterList([inputs[None], hidden[None], torch.cat(biases)[None]])

    def forward(self, x: Tensor) -> tuple[Tensor]:
        shape = x.shape[1], 1, 1, self.width
        found = torch.onnx.ops.symbolic(
            "LSTM",
            (x.transpose(0, 1), *self.weights),
            {"hidden_size": self.width},
            dtype=x.dtype,
            shape=shape,
        )
        return (found[:, 0].transpose(0, 1),)


def _filled(text: str, **numbers: int) -> onnx.GraphProto:
    for name, number in numbers.items():
        text = text.replace(name.upper(), str(number))
    return parser.parse_graph(text)


def _expanded(node: NodeProto) -> list[NodeProto]:
    if node.domain != _DOMAIN:
        return [node]
    own = "".join(letter if letter.isalnum() else "_" for letter in f"scan_{node.output[0]}_")
    names = zip(("first", "likelihoods", "transitions", "skipped"), node.input, strict=True)
    return [
        *(helper.make_node("Identity", [theirs], [own + ours]) for ours, theirs in names),
        *_filled(_RECURSION.replace("#", own), states=node.attribute[0].i).node,
        helper.make_node("Identity", [f"{own}found"], node.output),
    ]


def _traced(smoother: Smoother, stride: int, channels: int) -> ModelProto:
    example = torch.zeros(300, stride, channels), smoother.initial, torch.tensor(0), torch.tensor(1.0)
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)  # It lists the torchvision operators that it lacks.
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                smoother,
                example,
                dynamic_shapes=({0: torch.export.Dim.DYNAMIC}, None, None, None),
                input_names=["frames", "first", "skipped", "ended"],
                output_names=["chances", "filters"],
                opset_version=_OPSET,
                dynamo=True,
                verbose=False,
            )
    finally:
        logger.setLevel(level)
    assert program is not None
    return program.model_proto


def _around(traced: ModelProto, graph: onnx.GraphProto, initial: Tensor) -> ModelProto:
    """The traced nodes take the place of the graph's ``SMOOTHER``."""
    inner = onnx.compose.add_prefix_graph(
        deepcopy(traced.graph), "model/", rename_inputs=False, rename_outputs=False
    )
    for node in inner.node:
        del node.metadata_props[:]  # They hold paths and lines of this machine's code.
    place = [node.output[0] for node in graph.node].index("SMOOTHER")
    nodes = [
        *graph.node[:place],
        *(one for node in inner.node for one in _expanded(node)),
        *graph.node[place + 1 :],
    ]
    weights = [*inner.initializer, numpy_helper.from_array(np.asarray(initial), "initial")]
    whole = helper.make_graph(nodes, graph.name, graph.input, graph.output, weights)
    return helper.make_model_gen_version(
        whole, opset_imports=[helper.make_opsetid("", _OPSET)], producer_name=_DOMAIN
    )


def graphs(predictor: NeuralPredictor, schedule: Schedule) -> tuple[ModelProto, ModelProto]:
    smoother, schema = Smoother(predictor, _marker), predictor.schema
    if isinstance(network := smoother.encoder.network, RecurrentEncoder):
        network.layers = nn.ModuleList(nn.ModuleList(map(_LSTM, layer)) for layer in network.layers)  # type: ignore[call-overload]
    sizes = {"stride": predictor.stride, "channels": len(schema.channels), "activities": len(schema.labels)}
    traced = _traced(smoother, predictor.stride, len(schema.channels))
    stream = _filled(_STREAM, states=len(smoother.initial), **sizes, **schedule._asdict())
    return _around(traced, _filled(_WHOLE, **sizes), smoother.initial), _around(
        traced, stream, smoother.initial
    )
