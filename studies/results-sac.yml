# The SAC runs of docs/results.md: the shipped presets, each stopped a little above the paper's median.
algos: [sac]
envs: [Ant-v4, HalfCheetah-v4, Hopper-v4, Humanoid-v4, Walker2d-v4]
baseline: false
eval_freq: 50000
eval_episodes: 6
checkpoint_freq: 200000
stop_at: {Ant-v4: 5800, HalfCheetah-v4: 7200, Hopper-v4: 3380, Humanoid-v4: 5780, Walker2d-v4: 4680}
