# The ordinary baseline, which knows nothing of dead sensors.
defaults:
  - mi_wrapper
  - _self_

method: concatenate
ignore_stuck: false
