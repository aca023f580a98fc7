# Not from the paper: a sweep of a few minutes, with the shipped presets, to see what a sweep gives.
algos: [sac]
envs: [Pendulum-v1]
seeds: 2
grid:
  width: [32, 128]
baseline: {} # MlpPolicy with the same settings
eval_freq: 1000
checkpoint_freq: 2000
noise: [0.1, 0.3, 0.5]
