# Presets that once shipped and were later replaced. A sweep that was started with one goes on with it.
# Each item holds one preset at most for a task, so a task's second change starts another item.
- sac:
    default:
      policy: DWCPolicy
      n_timesteps: 1000000
      learning_rate: 1.0e-3
      buffer_size: 1000000
      batch_size: 256
      learning_starts: 5000
      gamma: 0.99
      tau: 0.005
      policy_kwargs:
        actor_lr_factor: 0.3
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
      policy_kwargs:
        lut_layers: [256, 256]
        thermometer_span: 3
        log_alpha_init: 1.5
        actor_lr_factor: 2
        wiring_inertia: 1
        fused_update: true
    Hopper-v4: *walker
    HalfCheetah-v4: &cheetah
      <<: *walker
      n_steps: 1
      gamma: 0.99
    Walker2d-v5: *walker
    Hopper-v5: *walker
    HalfCheetah-v5: *cheetah
  ppo:
    default:
      policy: DWCPolicy
      n_timesteps: 1000000
      learning_rate: lin_6.76e-3
      n_steps: 2048
      batch_size: 64
      n_epochs: 10
      gamma: 0.99
      gae_lambda: 0.95
      clip_range: 0.2
      clip_range_vf: 0.2
      ent_coef: 3.37e-4
      vf_coef: 0.25 # the paper's 0.5 weighs half the squared error, and SB3's the whole
      max_grad_norm: 1.92
      normalize: "dict(norm_obs=False, norm_reward=True)"
      policy_kwargs:
        lut_layers: [256, 256]
        log_alpha_init: -3.18
- sac:
    Hopper-v4: &hopper
      policy: DWCPolicy
      n_timesteps: 1000000
      normalize: {norm_obs: false, norm_reward: true}
      n_envs: 8
      train_freq: 4
      gradient_steps: 16
      n_steps: 5
      gamma: 0.99
      learning_rate: lin_2.0e-3
      buffer_size: 300000
      batch_size: 128
      learning_starts: 2000
      tau: 0.01
      ent_coef: auto_0.01
      policy_kwargs:
        sums: auto
        lut_layers: [256]
        thermometer_bits: 31
        thermometer_span: 3
        log_alpha_init: 1.5
        actor_lr_factor: 2
        wiring_inertia: 1
        net_arch: [128, 128]
    Hopper-v5: *hopper
    Humanoid-v4: &humanoid
      policy: DWCPolicy
      n_timesteps: 1000000
      n_envs: 8
      train_freq: 4
      gradient_steps: 16
      n_steps: 3
      gamma: 0.99
      learning_rate: lin_7.0e-4
      buffer_size: 250000
      batch_size: 128
      learning_starts: 10000
      tau: 0.01
      ent_coef: auto_0.2
      policy_kwargs:
        lut_layers: [256, 256]
        candidates: 16
        thermometer_span: 3
        log_alpha_init: 1.0
        actor_lr_factor: 2
        wiring_inertia: 1
        fused_update: true
        critic_weight_decay: 0.2
    Humanoid-v5: *humanoid
