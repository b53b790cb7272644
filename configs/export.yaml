checkpoint: ???  # A timeline's model.ckpt.
output: model.onnx  # The graph for streams goes beside it, with .stream in its name.
lag: 30  # Of that graph, in seconds.
trust: false  # Allow a checkpoint that names classes from outside the library.
overwrite: false
