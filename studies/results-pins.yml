# HalfCheetah in the paper's shape, two layers without sums, with 2, 4 and 6 pins. It trains as the shipped preset does.
algos: [sac]
envs: [HalfCheetah-v4]
seeds: [101]
baseline: false
eval_freq: 50000
eval_episodes: 5
checkpoint_freq: 200000
hyperparams:
  policy_kwargs: {sums: null, lut_layers: [1024, 1024], thermometer_bits: 63}
grid:
  lut_inputs: [2, 4, 6]
