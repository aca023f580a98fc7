# The paper has no TD3 runs: these are its DDPG settings.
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
Hopper-v4: *default
Hopper-v5: *default
Humanoid-v4: *default
Humanoid-v5: *default
Walker2d-v4: *default
Walker2d-v5: *default

# Quick presets: minutes on one core.
Pendulum-v1: &quick
  policy: DWCPolicy
  n_timesteps: 15000
  learning_rate: 3.0e-3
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
