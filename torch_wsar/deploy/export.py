"""Write a timeline as ONNX, once it has been seen to answer as the model does."""

import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from torch_wsar import __version__
from torch_wsar.arrays import Array
from torch_wsar.data import Recording
from torch_wsar.data.tables.writing import write_atomically
from torch_wsar.deploy.smoother import Schedule
from torch_wsar.deploy.stream import Stream
from torch_wsar.tasks.core.predictor import NeuralPredictor, Predictor

_TOLERANCE = 1e-3
_CHECKED_FRAMES = 211  # Not the length that was traced.


def _sample(predictor: NeuralPredictor) -> Array:
    """Noise whose size and level change, with a gap, and a last frame that is not full."""
    rng, schema, stride = np.random.default_rng(0), predictor.schema, predictor.stride
    levels, sizes = rng.normal(0, 0.7, (2, _CHECKED_FRAMES // 20 + 1, len(schema.channels))).repeat(
        20 * stride, 1
    )
    x = (levels + sizes * rng.normal(size=levels.shape))[: _CHECKED_FRAMES * stride - stride // 2]
    x[50 * stride : 57 * stride + 1] = np.nan
    return np.asarray(schema.mean + schema.std * x, np.float32)


def _streamed(session: Any, x: Array, size: int) -> Array:
    _, _, *inputs = session.get_inputs()
    state = np.zeros((1, 0, x.shape[1]), np.float32), np.zeros(inputs[1].shape), np.zeros(2, np.int64)
    found = []
    for first in range(0, len(x) + 1, size):
        given = {"samples": x[None, first : first + size], "last": np.array(first + size > len(x))}
        chances, *state = session.run(
            None, given | {one.name: own for one, own in zip(inputs, state, strict=True)}
        )
        found.append(chances[0])
    return np.concatenate(found)


def _check(predictor: NeuralPredictor, whole: bytes, chunked: bytes, lag: float, size: int) -> None:
    import onnxruntime

    x, schema, stream = _sample(predictor), predictor.schema, Stream(predictor, lag)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    first, second = (
        onnxruntime.InferenceSession(one, options, ["CPUExecutionProvider"]) for one in (whole, chunked)
    )
    offline = predictor.predict(Recording(np.arange(len(x)) / schema.rate, x, schema.channels)).probabilities
    pairs = (
        (first.run(None, {"samples": x[None]})[0][0], offline),
        (_streamed(second, x, size), np.concatenate([stream.push(x), stream.finish()])),
    )
    for found, wanted in pairs:
        if found.shape != wanted.shape or not np.allclose(found, wanted, 0, _TOLERANCE, equal_nan=True):
            raise ValueError("on a sample, its graph does not answer as it does")


def files_of(path: Path) -> tuple[Path, Path]:
    return path, path.with_suffix(f".stream{path.suffix}")


def export(predictor: Predictor, path: Path, lag: float) -> tuple[Path, Path]:
    """The second file takes a stream at that ``lag``."""
    kind = predictor.config["model"]["kind"]
    if kind != "timeline" or not isinstance(predictor, NeuralPredictor):
        raise ValueError(f"Only a timeline can be exported. The decoder of model={kind} has no form in ONNX.")
    if predictor.settings.framing.window:
        raise ValueError(
            "A model with model.window cannot be exported: a graph cannot cut any length into pieces."
        )
    if not all(map(find_spec, ("onnx", "onnxruntime", "onnxscript"))):
        raise ModuleNotFoundError('Export needs the packages of pip install "torch_wsar[onnx]".')
    from onnx.helper import set_model_props

    from torch_wsar.deploy.onnx_graphs import graphs

    schedule, schema = Schedule.of(predictor.eval(), lag), predictor.schema
    size = schedule.hop * predictor.stride
    about = {
        "labels": schema.labels,
        "channels": schema.channels,
        "rate": schema.rate,
        "torch_wsar": __version__,
    }
    about |= {"samples_per_frame": predictor.stride, "exclusive": predictor.settings.likeliest}
    try:
        models = graphs(predictor, schedule)
        for model, own in zip(models, (about, about | {"lag": lag, "samples_per_chunk": size}), strict=True):
            set_model_props(model, {key: json.dumps(value) for key, value in own.items()})
        whole, chunked = (model.SerializeToString() for model in models)
        _check(predictor, whole, chunked, lag, size)
    except Exception as error:  # A user's encoder can fail anywhere in the exporter or the runtime.
        cause = error.__cause__ or error
        reason = str(cause).strip().partition("\n")[0][:300]
        raise ValueError(
            f"The model, with its {type(predictor.encoder).__name__}, cannot be exported: {reason}"
        ) from error
    files = files_of(path)
    write_atomically(files[0], whole)
    write_atomically(files[1], chunked)
    return files
