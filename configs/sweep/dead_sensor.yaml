# @package _global_
# experiment=har_mil: one sensor missing, stuck, drifting, saturated or noisy at test time.
refit: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: discriminant,mi_wrapper,simple_mi,concatenate
