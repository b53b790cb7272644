defaults:
  - reports
  - _self_

_target_: torch_wsar.tasks.EventsTask
crop: 240
clock_offset: null
augment: {rotation: null, gain: 0.15, stretch: 0.15, offset: 0.1, noise: null}
