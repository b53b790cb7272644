defaults:
  - reports
  - _self_

longest: 2.0
tolerance: 0.2
picking: matches
