# @package _global_
defaults:
  - override /data: files
  - override /model: bags
  - override /encoder: conv_short

name: bags
trainer:
  epochs: 24
  batch_frames: 1500
