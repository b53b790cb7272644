"""A trained model outside a study: on a live stream, and in ONNX."""
