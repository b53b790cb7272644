# @package _global_
defaults:
  - override /data: cropped_sets
  - override /model: mixture

name: classify
