_target_: torch_wsar.tasks.ClusterTask
max_rate: 10
seconds: 120
laps: 4
rectify: false
mirror: null  # The channels that change sign on the other wrist; [] if only one was used. null finds out.
states: 4
cyclic: true
advance: 0.95
stiffness: 500
runs: 10
rounds: 10
sweeps: 5
prior: {covariance: full, variance: 0.08, strength: 6.0, mean_strength: 0.3, weight: 0.2}
partition: {clusters: null, concentration: 1.0, discount: 0.0}
