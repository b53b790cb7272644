_target_: torch_wsar.tasks.MiSVMTask
max_rate: 50
window: 1.0
C: 1.0
gamma: scale
max_bags: null
