# @package _global_
defaults:
  - override /data: watch

name: segment_synthetic
study:
  _target_: torch_wsar.tasks.studies.segmentation
  runs: 10
  sequences: 2
  states: 5
  rounds: 200
