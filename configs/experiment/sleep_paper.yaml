# @package _global_
defaults:
  - override /data: extrasensory
  - override /model: sleep_paper
  - override /encoder: identity

name: sleep_paper
trainer:
  epochs: 4
  learning_rate: 0.001
