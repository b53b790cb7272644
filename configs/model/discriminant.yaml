_target_: torch_wsar.tasks.SensorDiscriminantTask
max_rate: 50
sensors: null  # Found from channel names; or acc+gyro; or {acc: [ax, ay, az], ...}.
window: 1.0
overlap: 0.5
context: 4.0  # Seconds around each window that further features describe.
ignore_stuck: true
shrinkage: 0.1
# Setting any of these trains model=sensor_attention instead.
width: null
pooling: null
sensor_dropout: null
dropout: null
trees: null
copies: null
augment: {rotation: null, gain: null}
