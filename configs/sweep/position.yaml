# @package _global_
# experiment=har_mil: where the device is worn.
refit: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: simple_mi,mi_wrapper
      data.position: torso,right_arm,left_arm,right_leg,left_leg
