_target_: torch_wsar.nn.ConvEncoder
# Sees 15 frames each way. For bags, whose labels cannot tell an activity from what comes with it.
width: 32
levels: 4
stacks: 1
dropout: 0.1
