# Section 5.2 of Adams and Marlin.
defaults:
  - events
  - _self_

filter_channels: ???
