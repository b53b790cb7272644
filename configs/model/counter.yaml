_target_: torch_wsar.tasks.CountingTask
max_rate: 50  # Faster recordings are resampled to this.
front_end: frames  # Or samples, for an encoder that takes them raw.
frame_rate: null  # null follows how fast the sets repeat.
context: 0
states: 6
use_repetitions: true
crop: 128  # For sets without a count. Those with one are trained on whole.
workout: null
augment: {rotation: 15, gain: 0.2, stretch: 0.15, offset: 0.05, mirror: []}
