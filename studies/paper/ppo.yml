# The paper's PPO settings, as a Zoo file. The studies use it, and so does `--conf-file`.
default:
  policy: DWCPolicy
  n_timesteps: 1000000
  learning_rate: lin_6.76e-3
  n_steps: 2048
  batch_size: 64 # 32 minibatches
  n_epochs: 10
  gamma: 0.99
  gae_lambda: 0.95
  clip_range: 0.2
  clip_range_vf: 0.2
  ent_coef: 3.37e-4
  vf_coef: 0.25 # the paper's 0.5 weighs half the squared error, and SB3's the whole
  max_grad_norm: 1.92
  normalize: {norm_obs: false, norm_reward: true}
  policy_kwargs:
    lut_layers: [256, 256]
    lut_inputs: 6
    thermometer_bits: 63
    thermometer_span: 10
    wiring: dense # `candidates` takes far less time and memory
    log_alpha_init: -3.18
    actor_lr_factor: 1.0
    net_arch: [64, 64]
