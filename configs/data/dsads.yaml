_target_: torch_wsar.data.datasets.read_dsads
root: ???
position: torso  # right_arm, left_arm, right_leg or left_leg
participant: null
