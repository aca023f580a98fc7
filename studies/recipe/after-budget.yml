# The same from a student that was distilled with --max-luts 450.
envs: [Walker2d-v4]
start_from: ../../students/{env}-450.zip
seeds: 2
steps: 200000
eval_freq: 20000
eval_episodes: 30
baseline: false
