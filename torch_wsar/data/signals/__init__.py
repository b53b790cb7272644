"""What is worked out from a recording's samples: regular grids, windows and features."""
