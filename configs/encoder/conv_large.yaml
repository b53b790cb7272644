defaults:
  - conv
  - _self_

# Sees 31 frames each way, a few repetitions. For the counter.
width: 48
