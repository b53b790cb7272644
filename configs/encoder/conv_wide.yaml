defaults:
  - conv_short
  - _self_

# Sees 7 frames each way. The timeline supplies the longer view, and more lets neighbours leak in.
width: 48
levels: 3
