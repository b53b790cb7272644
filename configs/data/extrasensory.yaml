_target_: torch_wsar.data.datasets.read_extrasensory
root: ???
noise_minutes: 60
seed: ${oc.select:seed,0}
