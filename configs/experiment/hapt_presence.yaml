# @package _global_
defaults:
  - override /data: hapt
  - override /model: bags
  - override /encoder: conv_short

name: hapt_presence
data:
  activities: [1, 2, 4, 6, 7, 11]
  bag_seconds: 30
  rule: presence
trainer:
  epochs: 24
  batch_frames: 1500
