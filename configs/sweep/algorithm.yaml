# @package _global_
# experiment=har_mil: both methods over the seven base learners.
refit: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: simple_mi,mi_wrapper
      learner: tree,svm,network,knn,forest,adaboost,part
