defaults:
  - arhmm
  - _self_

independent: true
