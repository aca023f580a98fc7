# The paper's DDPG returns, at width 1024.
algos: [ddpg]
envs: [Ant-v4, HalfCheetah-v4, Hopper-v4, Humanoid-v4, Walker2d-v4]
conf_file: paper/ddpg.yml
seeds: 10
steps: 1000000
eval_episodes: 10
episodes: 1000
baseline:
  normalize: {norm_obs: true, norm_reward: false}
slurm:
  mem: 16G
