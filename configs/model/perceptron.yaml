_target_: torch_wsar.tasks.PerceptronTask
max_rate: 15
window: 4.0
epochs: 20
