# @package _global_
# The same network under each kind of supervision.
refit: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      supervision: weak,naive,full
