_target_: torch_wsar.nn.ConvEncoder
# Sees 15 frames each way. Bag labels cannot tell an activity from what comes with it, so little context is best.
width: 32
levels: 4
stacks: 1
dropout: 0.1
