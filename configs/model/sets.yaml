_target_: torch_wsar.tasks.SetsTask
max_rate: 50  # Faster recordings are resampled to this.
front_end: frames  # Or samples, for an encoder that takes them raw.
frame_rate: 6.25
context: 0
states: 4
use_repetitions: true
crop: 128
workout: null
augment: {rotation: 6, gain: 0.2, stretch: 0.15, offset: 0.05, mirror: []}
