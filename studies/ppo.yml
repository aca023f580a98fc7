# The paper's PPO returns, at width 256.
algos: [ppo]
envs: [Ant-v4, HalfCheetah-v4, Hopper-v4, Humanoid-v4, Walker2d-v4]
conf_file: paper/ppo.yml
seeds: 10
steps: 1000000
eval_episodes: 10
episodes: 1000
baseline: # the paper's tuned float settings; SB3 starts the output layer at a gain of 0.01, the paper at 0.00212
  learning_rate: lin_7.82e-4
  ent_coef: 6.8e-5
  max_grad_norm: 0.811
  normalize: {norm_obs: true, norm_reward: true}
slurm:
  mem: 4G
