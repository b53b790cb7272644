defaults:
  - mixture
  - _self_

_target_: torch_wsar.tasks.SegmentingTask
rest_states: 3
