# Section 5.1 of Adams and Marlin.
defaults:
  - reports
  - _self_

frame_rate: 0.00834  # One frame every two minutes.
context: 0
crop: 720
noise: outward
noise_scale: 1800
max_offset: 28800
miss: false
durations: quadratic
open_ends: false
frame_weight: 0.05
calibrate: true
augment: {rotation: 0, gain: 0.0, stretch: 0.0, offset: 0.5}
