# @package _global_
defaults:
  - override /data: watch
  - override /model: cluster

name: cluster
