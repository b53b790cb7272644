# @package _global_
defaults:
  - override /data: steps
  - override /model: steps
  - override /encoder: auto

name: steps
score:
  tolerance: 0.2
  bout_gap: 2.0
