envs: [Pendulum-v1]
conf_file: conf.yml
baseline: false
eval_freq: 100
eval_episodes: 1
episodes: 2
noise: [0.1]
