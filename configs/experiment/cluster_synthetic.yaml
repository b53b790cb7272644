# @package _global_
defaults:
  - override /data: watch

name: cluster_synthetic
study:
  _target_: torch_wsar.tasks.studies.clustering
  runs: 10
  states: 6
  chains: 2
  discount: 0.0
