# @package _global_
defaults:
  - override /data: files
  - override /model: counter
  - override /encoder: auto

name: sets
