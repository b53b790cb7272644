# @package _global_
defaults:
  - override /data: watch

name: trick_coin
study:
  _target_: torch_wsar.tasks.studies.trick_coin
  runs: 25
  pairs: 500
