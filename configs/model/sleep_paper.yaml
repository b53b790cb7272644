# The paper's own training: the encoder learns through the semi-CRF.
defaults:
  - sleep
  - _self_

frame_weight: null
calibrate: false
boundaries: true
l2: 150000
