# @package _global_
# experiment=hapt_presence: from 4 s to a whole recording.
refit: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.bag_seconds: 4,10,30,90,null
