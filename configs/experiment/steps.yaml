# @package _global_
defaults:
  - override /data: steps
  - override /model: steps

name: steps
