# @package _global_
defaults:
  - override /data: watch
  - override /model: counter
  - override /encoder: conv_short

name: watch
model:
  use_repetitions: false  # Every set has 20, which a model could learn by heart.
  crop: 48
  augment:
    mirror: [ax, wy, wz]  # The watch is on either wrist.
trainer:
  epochs: 18
