_target_: torch_wsar.tasks.SensorNetworkTask
max_rate: 50
sensors: null  # Found from channel names; or acc+gyro; or {acc: [ax, ay, az], ...}.
window: 1.0
overlap: 0.5
context: 0.0
ignore_stuck: true
width: 96
pooling: attention  # mean, geometric, max, minimax or midpoint
sensor_dropout: 0.4
dropout: 0.2
trees: 40
copies: 8
augment: {rotation: 30, gain: 0.15}
