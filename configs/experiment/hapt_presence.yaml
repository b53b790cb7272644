# @package _global_
defaults:
  - override /data: hapt
  - override /model: timeline
  - override /encoder: auto

name: hapt_presence
layout: bags
data:
  activities: [1, 2, 4, 6, 7, 11]
  bag_seconds: 30
  rule: presence
