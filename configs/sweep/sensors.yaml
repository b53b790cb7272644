# @package _global_
# experiment=har_mil: which sensors are in the bag.
refit: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: simple_mi,mi_wrapper
      model.sensors: acc+gyro+mag,acc+gyro,acc+mag,gyro+mag
