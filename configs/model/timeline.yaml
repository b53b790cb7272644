_target_: torch_wsar.tasks.TimelineTask
# Times are in seconds. null lets the signal and the labels decide.
max_rate: 50
front_end: frames  # Or samples, for an encoder that takes them raw.
logarithms: true  # Whether slow amounts, such as activity counts, are also given as logarithms.
frame_rate: null
window: null  # The inputs that the encoder takes at once, if that is fixed.
context: 0
crop: 40
exclusive: null  # Whether no two activities happen at once. By default, unless their reports overlap.
stages: 3
evidence: null
background: null  # A first guess at how long a stretch of background lasts. 0: there is none.
open_ends: true
noise: normal  # student, early, late, or outward (starts early and ends late)
noise_scale: null
learn_bias: false
max_offset: null
miss: true  # Whether a bout may have gone unreported, untapped or unnamed.
tap_error: null  # How far a tap may miss its bout.
clock_offset: null  # About how far a recording's labels may be off its clock. 0: not at all.
clock_drift: 0  # And how fast that may change, in seconds an hour.
augment: {rotation: null, gain: 0.1, stretch: 0.1, offset: null, noise: null}
end_to_end: false  # Train on the likelihood alone.
method: null  # Constants of torch_wsar.lightning.Method, as in model.method={support:0}.
