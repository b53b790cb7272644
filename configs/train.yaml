defaults:
  - parallel@_here_
  - _self_
  - data: files
  - encoder: conv
  - model: sets
  - trainer: default
  - optional learner: null
  - experiment: watch
  - optional sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: run
output: outputs/${name}/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false
resume: false  # Go on with the unfinished run in output.
start_from: null  # An earlier model.ckpt to go on training, with these labels.
seed: 0
supervision: weak  # weak, naive or full
test_every: 5  # Without folds, every fifth group is tested on.
folds: null  # null: one split. k: cross-validate by group. 0: train on everything.
refit: true  # After cross-validating, save a model trained on every group, not the first fold's.
shuffled_folds: 0  # Also cross-validate over shuffled windows, which leaks; for comparison with papers.
develop: false  # Leave out the first fold's groups altogether, to keep them unseen while you experiment.
tune:  # Choose model options on inner folds of the training groups.
  grid: {}
  folds: 2
  metric: bag_auc
score:  # In seconds. null takes each from the usual wait between the true events.
  tolerance: null  # Within which an event counts as found.
  bout_gap: null  # The wait that ends a bout of events.
study: null  # A simulation to run in place of training.

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${expand_home:${output}}
    subdir: ${hydra.job.num}
  callbacks:
    summary:
      _target_: torch_wsar.cli.sweeps.Summary
