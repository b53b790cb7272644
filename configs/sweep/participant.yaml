# @package _global_
# experiment=har_mil: a model for each participant, and one for all.
refit: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: simple_mi,mi_wrapper
      data.participant: 1,2,3,4,5,6,7,8,null
