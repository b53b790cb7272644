# @package _global_
# experiment=classify: Table 7.2 of Lake's thesis.
refit: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: commonest,perceptron,forest,mixture_gibbs,mixture
