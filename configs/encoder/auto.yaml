defaults:
  - conv
  - _self_

# The size that suits the model: that of conv_wide for the timeline, with fewer levels for brief bouts;
# conv_short for bags, conv_large for the counter, conv_dropout for events, and conv for reports.
width: null
levels: null
dropout: null
