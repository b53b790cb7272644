defaults:
  - timeline
  - _self_

# These belong to model=bags, the paper's objective. Setting one trains that in place of the timeline.
pooling: null
rule: null
omega: null
first_omega: null
sparsity: null
switch_cost: null
