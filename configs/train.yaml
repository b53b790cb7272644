# The keys, their types and their defaults are the dataclasses of torch_wsar/options/.
defaults:
  - run
  - _self_
  - data: files
  - encoder: conv
  - model: timeline
  - trainer: default
  - optional learner: null
  - experiment: watch
  - optional sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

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
