# experiment=bags or reports reads a table of starts and ends as that experiment would.
defaults:
  - data: files  # data.root is the folder or zip; data.timezone and the other reading options apply.
  - parallel@_here_
  - _self_
