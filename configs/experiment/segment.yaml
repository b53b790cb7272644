# @package _global_
defaults:
  - override /data: files
  - override /model: rest_cycle_rest

name: segment
