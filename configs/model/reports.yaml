_target_: torch_wsar.tasks.ReportsTask
# Times are in seconds. null lets the spacing of the labels decide.
max_rate: 50
front_end: frames  # Or samples, for an encoder that takes them raw.
frame_rate: null
context: 16
crop: 480
noise: normal  # student, early, late, or outward (starts early and ends late)
noise_scale: null
learn_bias: false
max_offset: null
miss: true
spurious: 0.0
durations: free  # or quadratic
longest: null
cap: 3
open_ends: true
boundaries: false  # Also score the first and last frame of a stretch.
l2: 0.0  # The precision of a normal prior on the heads' weights.
decoding: marginal  # or joint
calibrate: false  # Be only as sure as unseen groups bear out. Trains two more models.
frame_weight: null
tolerance: null
picking: count  # or matches
clock_offset: 0  # About how far a recording's labels may be off its clock. 0: not at all.
clock_drift: 0  # And how fast that may change, in seconds an hour.
augment: {rotation: 0, gain: 0.15, stretch: 0.08, offset: 0.1}
