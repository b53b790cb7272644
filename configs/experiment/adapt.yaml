# @package _global_
# Tune a trained timeline on a few labels of one person, in seconds.
defaults:
  - timeline
  - _self_

name: adapt
start_from: ???
folds: 0
trainer:
  epochs: 2
  steps_per_epoch: 25
  learning_rate: 0.004
model:
  method:
    warm_up: 1.0  # It keeps the thresholds and the durations, which so few labels could not tell.
