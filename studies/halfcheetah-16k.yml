# The paper's widest model. Its second layer's wiring is random and fixed, as there.
algos: [sac]
envs: [HalfCheetah-v4]
conf_file: paper/sac.yml
seeds: 10
steps: 1000000
eval_episodes: 10
episodes: 1000
hyperparams:
  policy_kwargs:
    thermometer_bits: 255
    wiring: [dense, random]
grid:
  width: [16384]
baseline:
  learning_rate: 3.0e-4 # MlpPolicy has one rate; the paper gives its critics 1e-3
  normalize: {norm_obs: true, norm_reward: false}
slurm:
  mem: 16G
