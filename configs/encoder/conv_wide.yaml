defaults:
  - conv_short
  - _self_

width: 48
