# @package _global_
defaults:
  - override /data: files
  - override /model: sets

name: sets
trainer:
  epochs: 22
