# @package _global_
# experiment=sleep: Figure 1 of Adams and Marlin.
refit: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      supervision: weak,naive
      data.noise_minutes: 0,30,60
