defaults:
  - bags
  - _self_

pooling: attention
