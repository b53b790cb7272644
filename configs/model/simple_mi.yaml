defaults:
  - mi_wrapper
  - _self_

method: simple_mi
pooling: mean  # geometric, minimax or midpoint
