# The keys of model, encoder, trainer, effort and candidates go to training.
defaults:
  - data: files  # data.root is the folder or zip; data.labels and the reading options apply.
  - parallel@_here_
  - _self_

output: null  # The folder in which wsar_label/ is made. By default the study's, or beside its zip.
port: 0  # 0 is any free one.
open: true  # Whether to start a browser.
spot_checks: null  # A spot_checks.csv from wsar-predict. By default they are drawn as they are wanted.
seed: 0  # Of training, and of random moments.
