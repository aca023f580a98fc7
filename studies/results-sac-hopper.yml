# The same as results-sac.yml for Hopper. Its preset was tuned again after seeds 101 to 103 had run, so it takes others.
algos: [sac]
envs: [Hopper-v4]
seeds: [104, 105, 106]
baseline: false
eval_freq: 50000
eval_episodes: 5
checkpoint_freq: 200000
