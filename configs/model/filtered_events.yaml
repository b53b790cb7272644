# Section 5.2 of Adams and Marlin.
defaults:
  - events
  - _self_

_target_: torch_wsar.tasks.FilteredEventsTask
filter_channels: ???  # The slow channels, on which a logistic regression learns the reports.
filter_augmentation: true  # The encoder sees only its verdict on them.
filter_recall: 0.99  # The share of reported frames on which events stay possible. null: all frames.
