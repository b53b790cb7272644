_target_: torch_wsar.tasks.BagsTask
max_rate: 50
front_end: frames  # Or samples, for an encoder that takes them raw.
frame_rate: 5
context: 15
pooling: chain  # attention or smooth_attention
rule: softmax  # presence or majority
omega: null  # From the bags' length.
first_omega: 1.0
sparsity: 0.3
switch_cost: 2.0
exclusive: true  # No two activities happen at once.
calibrate: false  # For labels that name what fills most of a bag.
augment: {rotation: 6, gain: 0.1, stretch: 0.1, offset: 0.0}
