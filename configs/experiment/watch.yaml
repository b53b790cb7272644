# @package _global_
defaults:
  - override /data: watch
  - override /model: sets

name: watch
model:
  use_repetitions: false  # Every set has 20, which a model could learn by heart.
  augment:
    mirror: [ax, wy, wz]  # The watch is on either wrist.
