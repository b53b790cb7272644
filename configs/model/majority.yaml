# For labels that name what fills most of a bag.
defaults:
  - bags
  - _self_

omega: 0.0
sparsity: 0.0
calibrate: true
