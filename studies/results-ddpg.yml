# The DDPG run of docs/results.md: the shipped preset, stopped a little above the paper's median.
algos: [ddpg]
envs: [Hopper-v4]
baseline: false
eval_episodes: 6
checkpoint_freq: 200000
stop_at: 2100
