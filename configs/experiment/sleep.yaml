# @package _global_
defaults:
  - override /data: extrasensory
  - override /model: sleep
  - override /encoder: identity

name: sleep
trainer:
  epochs: 4
  learning_rate: 0.01
