_target_: torch_wsar.nn.ConvEncoder
width: 32
levels: 5
stacks: 1
dropout: 0.1
