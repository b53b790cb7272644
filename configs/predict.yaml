defaults:
  - reading@data  # data.rate, data.timezone and the other reading options.
  - parallel@_here_
  - _self_

checkpoint: ???  # A model.ckpt.
input: ???  # A recording, or a folder or zip of them.
output: outputs/predict/${now:%Y-%m-%d_%H-%M-%S}
labels: null  # A file of weak labels to condition on, or a list of them.
export: null  # elan, audacity, label_studio or a list of them: the segments, to be corrected there.
groups: null  # A table of recording,group. Each group gets its rows in budget.csv.
spot_checks: 0  # How many random moments to write to spot_checks.csv, for you to label.
seed: 0  # Of those moments.
checked: null  # That file, filled in, or a list of them. It corrects the budget, and gives it intervals.
width: 0.05  # The width wanted of those intervals, for more_checks.
questions: 30  # For a timeline: how many moments to ask about, in questions.csv.
workout: null  # For sets: whether a recording can hold several. By default, if it is long.
trust: false  # Allow a checkpoint that names classes from outside the library.
device: cpu  # Where the encoder runs, such as cuda or mps.
overwrite: false
resume: false  # Bring a finished output up to date: only new or changed inputs are predicted.
data:
  cache: null  # A folder that keeps the parsed recordings for other runs.
