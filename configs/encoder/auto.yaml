defaults:
  - conv
  - _self_

# Those of conv_wide for the timeline, conv_short for other models of bags, conv_large for the counter,
# conv_dropout for events, and otherwise conv.
width: null
levels: null
dropout: null
