defaults:
  - bags
  - _self_

pooling: smooth_attention
