# RL from distilled students, with the settings that they carry. Make each first, from its TQC teacher, as in
#   sb3-dwc distill TEACHER.zip --env Walker2d-v4 -o students/Walker2d-v4.zip
envs: [HalfCheetah-v4, Walker2d-v4]
start_from: ../../students/{env}.zip
seeds: 2
steps: 200000
eval_freq: 20000
eval_episodes: 30
baseline: false
