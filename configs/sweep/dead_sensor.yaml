# @package _global_
# experiment=har_mil: one sensor missing or stuck at test time.
refit: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: sensor_attention,mi_wrapper,simple_mi,concatenate
