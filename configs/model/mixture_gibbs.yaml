defaults:
  - mixture
  - _self_

method: gibbs
