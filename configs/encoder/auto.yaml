defaults:
  - conv
  - _self_

# Those of conv_wide for the timeline, conv_short for other models of bags, conv_large for the counter,
# conv_dropout for events, and otherwise conv.
# The timeline takes fewer levels if its bouts are only a few rows long.
width: null
levels: null
dropout: null
