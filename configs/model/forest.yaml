_target_: torch_wsar.tasks.ForestTask
max_rate: 15
window: 4.0
