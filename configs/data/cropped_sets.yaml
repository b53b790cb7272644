_target_: torch_wsar.data.datasets.read_cropped_sets
root: ???
rest: false
