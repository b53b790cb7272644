# @package _global_
defaults:
  - override /data: files
  - override /model: reports_timeline
  - override /encoder: auto

name: reports
trainer:  # null: what suits the model and the amount of data.
  epochs: null
  steps_per_epoch: null
  batch_frames: null
