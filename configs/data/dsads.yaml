_target_: torch_wsar.data.datasets.read_dsads
root: ???
position: torso  # right_arm, left_arm, right_leg, left_leg, or all
participant: null
