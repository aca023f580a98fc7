# The PPO runs of docs/results.md: the shipped presets, each stopped a little above the paper's median.
algos: [ppo]
envs: [Ant-v4, HalfCheetah-v4, Hopper-v4, Humanoid-v4, Walker2d-v4]
baseline: false
eval_freq: 50000
eval_episodes: 8
checkpoint_freq: 200000
stop_at: {Ant-v4: 1750, HalfCheetah-v4: 2250, Hopper-v4: 2000, Humanoid-v4: 530, Walker2d-v4: 1450}
