# The settings of studies/pretrained.yml, as a Zoo file. Both circuits have the paper's shape at width 256.
Walker2d-v4: &walker
  policy: DWCPolicy
  n_timesteps: 1000000
  n_envs: 8
  train_freq: 4
  gradient_steps: 8
  n_steps: 5
  gamma: 0.995
  learning_rate: lin_1.0e-3
  buffer_size: 250000
  batch_size: 256
  learning_starts: 10000
  tau: 0.01
  ent_coef: auto_0.2
  policy_kwargs: &circuit
    lut_layers: [256, 256]
    thermometer_span: 3
    log_alpha_init: 1.5
    actor_lr_factor: 2
    wiring_inertia: 1

Humanoid-v4:
  <<: *walker
  gradient_steps: 16
  n_steps: 3
  gamma: 0.99
  learning_rate: lin_7.0e-4
  batch_size: 128
  policy_kwargs:
    <<: *circuit
    candidates: 16
    log_alpha_init: 1.0
    critic_weight_decay: 0.2
