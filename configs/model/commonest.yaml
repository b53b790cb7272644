_target_: torch_wsar.tasks.CommonestTask
max_rate: 15
