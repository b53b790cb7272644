# @package _global_
defaults:
  - override /data: hapt
  - override /model: bags_timeline
  - override /encoder: auto

name: hapt_presence
data:
  activities: [1, 2, 4, 6, 7, 11]
  bag_seconds: 30
  rule: presence
trainer:
  epochs: null
  steps_per_epoch: null
  batch_frames: null
