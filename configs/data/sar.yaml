_target_: torch_wsar.data.datasets.read_sar
root: ???
position: belt  # left_pocket, right_pocket, wrist or upper_arm
participant: null
