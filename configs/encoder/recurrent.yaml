_target_: torch_wsar.nn.RecurrentEncoder
width: 48
layers: 1
bidirectional: true
