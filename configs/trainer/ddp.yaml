# Several processes on one machine. They are started for each fit, so folds and sweeps work as usual.
defaults:
  - default
  - _self_

lightning:
  devices: 2
  strategy: ddp_spawn_find_unused_parameters_true
