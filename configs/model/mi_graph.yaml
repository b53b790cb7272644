defaults:
  - mi_svm
  - _self_

_target_: torch_wsar.tasks.MiGraphTask
