_target_: torch_wsar.tasks.MixtureTask
max_rate: 12.5
method: viterbi  # baum_welch or gibbs
states: 10
covariance: full
iterations: 20
