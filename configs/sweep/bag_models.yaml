# @package _global_
# experiment=hapt_majority: the paper's comparison, and the neural model.
refit: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: majority,arhmm,arhmm_discriminative,marmil,mi_svm,dpmil,mi_graph
