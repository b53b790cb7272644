# @package _global_
defaults:
  - override /data: hapt
  - override /model: majority
  - override /encoder: conv_short

name: hapt_majority
trainer:
  epochs: 14
  batch_frames: 600
