# Several processes: those that torchrun or srun started, or else this many, started for each fit.
defaults:
  - default
  - _self_

lightning:
  devices: 2
  strategy: ddp_spawn_find_unused_parameters_true
