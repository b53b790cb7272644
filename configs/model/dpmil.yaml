_target_: torch_wsar.tasks.DPMILTask
max_rate: 50
window: 1.0
components: 10
max_bags: null
