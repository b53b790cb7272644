_target_: torch_wsar.tasks.ClusterTask
max_rate: 5
seconds: 20
rectify: true
states: 2
cyclic: true
stiffness: 5000
runs: 10
rounds: 20
sweeps: 10
prior: {covariance: full, variance: 0.3, strength: 2.0, mean_strength: 0.3, weight: 0.06}
partition: {clusters: null, concentration: 1.0, discount: 0.0}
