defaults:
  - /reading@_here_
  - _self_

_target_: torch_wsar.data.read_dataset
root: ???  # A folder or zip with recordings/ and labels.csv.
labels: null  # Another file of labels, or a list of them, relative to root or absolute.
unlabelled: false  # Whether recordings with no labels take part in training a timeline.
channels: null  # The channels to use; all by default.
cache: null  # A folder for parsed recordings, which are then read lazily.
