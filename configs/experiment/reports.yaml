# @package _global_
defaults:
  - override /data: files
  - override /model: reports

name: reports
