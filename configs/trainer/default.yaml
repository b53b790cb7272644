epochs: 10
steps_per_epoch: 50
batch_frames: 2000  # Over all ranks.
learning_rate: 0.02
structure_learning_rate: 0.03  # For transitions, durations and noise.
weight_decay: 0.05
encoder_weights: null  # A file of pretrained weights for the encoder.
encoder_learning_rate: null  # By default, learning_rate.
freeze_encoder: false
clip: 1.0
validation: 0.0  # The share of training groups kept back for early stopping.
patience: 3
workers: 0
worker_start: null  # fork or spawn
threads: null  # One for this library's small encoders; otherwise torch's own choice.
progress: true
tensorboard: false
lightning:  # Passed to Lightning's Trainer.
  accelerator: cpu
  devices: 1
  precision: 32-true
