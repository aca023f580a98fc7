# The same as results-sac.yml for Hopper, whose preset was changed after runs on its seeds, and so needs others.
algos: [sac]
envs: [Hopper-v4]
seeds: [104, 105, 106]
baseline: false
eval_freq: 50000
eval_episodes: 5
checkpoint_freq: 200000
