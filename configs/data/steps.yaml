_target_: torch_wsar.data.datasets.read_steps
root: ???
channels: [wrist_acc_x, wrist_acc_y, wrist_acc_z, wrist_gyro_x, wrist_gyro_y, wrist_gyro_z]
jitter: 0.2
drop: 0.2
bout_gap: 2.0
seed: ${oc.select:seed,0}
