# The paper's settings, except that SB3's DDPG updates the actor at every step and the paper at every second one.
default: &default
  policy: DWCPolicy
  n_timesteps: 1000000
  learning_rate: 3.0e-4
  buffer_size: 1000000
  batch_size: 256
  learning_starts: 25000
  gamma: 0.99
  tau: 0.005
  noise_type: normal
  noise_std: 0.1
  policy_kwargs:
    net_arch: [256, 256]

Ant-v4: *default
Ant-v5: *default
HalfCheetah-v4: *default
HalfCheetah-v5: *default
Humanoid-v4: *default
Humanoid-v5: *default
Walker2d-v4: *default
Walker2d-v5: *default

# The recipe of docs/results.md, tuned on v4.
Hopper-v4: &hopper
  policy: DWCPolicy
  n_timesteps: 1000000
  n_envs: 8
  train_freq: 4
  gradient_steps: 8 # one update to four environment steps
  n_steps: 3
  gamma: 0.99
  learning_rate: lin_1.0e-3
  buffer_size: 250000
  batch_size: 256
  learning_starts: 10000
  tau: 0.01
  noise_type: normal
  noise_std: 0.3
  policy_kwargs:
    lut_layers: [256, 256]
    actor_lr_factor: 0.3
    thermometer_span: 3
    log_alpha_init: 1.0
    wiring_inertia: 1
    net_arch: [256, 256]

Hopper-v5: *hopper

# Quick presets: minutes on one core.
Pendulum-v1: &quick
  policy: DWCPolicy
  n_timesteps: 12000
  learning_rate: 1.0e-3
  learning_starts: 1000
  gamma: 0.98
  noise_type: normal
  noise_std: 0.2
  policy_kwargs:
    lut_layers: [128, 128]
    thermometer_bits: 31
    thermometer_span: 3
    log_alpha_init: 1.5
    net_arch: [64, 64]

InvertedPendulum-v4: &inverted
  <<: *quick
  n_timesteps: 30000

InvertedPendulum-v5: *inverted
