# The paper's ablation of the pins per LUT, at width 1024.
algos: [sac]
envs: [Ant-v4, HalfCheetah-v4, Hopper-v4, Humanoid-v4, Walker2d-v4]
conf_file: paper/sac.yml
seeds: 10
steps: 1000000
eval_episodes: 10
episodes: 1000
grid:
  lut_inputs: [2, 3, 4, 5, 6]
baseline:
  learning_rate: 3.0e-4 # MlpPolicy has one rate; the paper gives its critics 1e-3
  normalize: {norm_obs: true, norm_reward: false}
slurm:
  mem: 16G
