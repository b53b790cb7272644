defaults:
  - data: files  # data.root is the folder or zip; data.timezone and the other reading options apply.
  - _self_
