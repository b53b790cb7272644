"""Follow a sensor with an exported timeline, and neither PyTorch nor this library."""

import json
import sys
from collections.abc import Iterator

import numpy as np
import onnxruntime


def follow(path: str, signal: np.ndarray) -> Iterator[np.ndarray]:
    """``[frames, activities]`` for each chunk of a raw float32 ``[samples, channels]`` signal."""
    session = onnxruntime.InferenceSession(path)
    size = json.loads(session.get_modelmeta().custom_metadata_map["samples_per_chunk"])
    past, position = signal[None, :0], np.zeros(2, np.int64)
    chances = np.zeros(session.get_inputs()[3].shape)  # Zeros say that the stream begins.
    for first in range(0, len(signal) + 1, size):
        chunk = {"samples": signal[None, first : first + size], "last": np.array(first + size > len(signal))}
        state = {"past": past, "filter": chances, "position": position}
        probabilities, past, chances, position = session.run(None, chunk | state)
        yield probabilities[0]


if __name__ == "__main__":  # python onnx_stream.py model.stream.onnx signal.npy
    for frames in follow(sys.argv[1], np.load(sys.argv[2]).astype(np.float32)):
        print(frames.round(2))
