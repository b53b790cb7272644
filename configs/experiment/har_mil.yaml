# @package _global_
defaults:
  - override /data: dsads
  - override /model: discriminant
  - override /learner: forest

name: har_mil
folds: 4
shuffled_folds: 10
