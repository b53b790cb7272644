defaults:
  - train
  - _self_

search:
  trials: 12
  validation: 0.2  # The share of training groups that judges a trial, if trainer.validation is 0.
  space:  # Any key of wsar-train, with low and high (and log), or choices; null leaves it out.
    trainer:
      learning_rate: {low: 0.001, high: 0.02, log: true}
      weight_decay: {low: 0.001, high: 1.0, log: true}
