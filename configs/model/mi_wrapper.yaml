_target_: torch_wsar.tasks.SensorEstimatorTask
max_rate: 50
sensors: null  # Found from channel names; or acc+gyro; or {acc: [ax, ay, az], ...}.
window: 1.0
overlap: 0.5
context: 0.0  # Seconds around each window that further features describe.
ignore_stuck: true
method: mi_wrapper
pooling: mean  # geometric or max
learner: ${learner}
