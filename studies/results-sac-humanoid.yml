# The same as results-sac.yml for Humanoid, on seeds that no earlier preset has met. It ran with `--device cuda`.
algos: [sac]
envs: [Humanoid-v4]
seeds: [107, 108, 109]
baseline: false
eval_freq: 100000
eval_episodes: 5
checkpoint_freq: 200000
