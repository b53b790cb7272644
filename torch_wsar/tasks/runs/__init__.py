"""Building from a config, training, cross-validation, tuning, checkpoints, and prediction on files."""
