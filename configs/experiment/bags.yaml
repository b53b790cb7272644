# @package _global_
defaults:
  - override /data: files
  - override /model: timeline
  - override /encoder: auto

name: bags
layout: bags
