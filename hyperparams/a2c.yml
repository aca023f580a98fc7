# The paper has no A2C runs. Only rewards are normalised outside the policy.
default: &default
  policy: DWCPolicy
  n_timesteps: 1000000
  n_envs: 8
  learning_rate: lin_2.0e-3
  n_steps: 16
  gae_lambda: 0.95
  use_rms_prop: false
  normalize_advantage: true
  normalize: "dict(norm_obs=False, norm_reward=True)"
  policy_kwargs:
    lut_layers: [256, 256]
    log_alpha_init: 0
    log_std_init: -1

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
InvertedPendulum-v4: &quick
  policy: DWCPolicy
  n_timesteps: 200000
  n_envs: 8
  learning_rate: lin_3.0e-3
  n_steps: 16
  gae_lambda: 0.95
  use_rms_prop: false
  normalize_advantage: true
  normalize: "dict(norm_obs=False, norm_reward=True)"
  policy_kwargs: &small
    lut_layers: [128, 128]
    thermometer_bits: 31
    thermometer_span: 3
    log_alpha_init: 0
    log_std_init: -1

InvertedPendulum-v5: *quick

CartPole-v1:
  <<: *quick
  n_timesteps: 200000
  policy_kwargs:
    <<: *small
    log_alpha_init: 1.5
