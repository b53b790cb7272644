defaults:
  - timeline
  - _self_

# These belong to model=reports, the paper's objective. Setting one trains that in place of the
# timeline, and so do reports of events.
spurious: null
durations: null
longest: null
cap: null
boundaries: null
l2: null
decoding: null
frame_weight: null
tolerance: null
picking: null
