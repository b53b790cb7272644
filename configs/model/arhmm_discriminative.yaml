defaults:
  - arhmm
  - _self_

discriminative_steps: 100
members: 3
