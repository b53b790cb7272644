defaults:
  - conv
  - _self_

# For events, whose reports are few and wrong enough to be learned by heart.
dropout: 0.3
