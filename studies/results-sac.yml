# The SAC runs of docs/results.md: the shipped presets for a million steps, on seeds that played no part in tuning them.
algos: [sac]
envs: [Ant-v4, HalfCheetah-v4, Walker2d-v4]
seeds: [101, 102, 103]
baseline: false
eval_freq: 50000
eval_episodes: 5
checkpoint_freq: 200000
