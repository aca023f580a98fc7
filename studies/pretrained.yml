# The runs behind Humanoid-v4-256.json and Walker2d-v4-256.json in pretrained/, which are their final checkpoints.
algos: [sac]
envs: [Humanoid-v4, Walker2d-v4]
conf_file: pretrained/sac.yml
baseline: false
eval_freq: 50000
eval_episodes: 5
checkpoint_freq: 200000
