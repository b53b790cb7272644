defaults:
  - events
  - _self_

longest: 2.0
tolerance: 0.2  # For picking=matches.
augment: {rotation: 0, gain: 0.15, stretch: 0.15, offset: 0.1, noise: null}  # Its axes are scaled to 0..1.
