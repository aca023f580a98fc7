# For a task without a preset: the recipe of docs/recipe.md, which also says what `auto` stands for.
default:
  policy: DWCPolicy
  n_timesteps: 200000
  normalize: {norm_obs: false, norm_reward: true} # the policy normalises observations itself
  gamma: auto
  n_steps: auto
  learning_rate: lin_3.0e-3
  learning_starts: 2000
  batch_size: 128
  train_freq: 32
  gradient_steps: 16
  tau: 0.01
  ent_coef: auto_0.01
  policy_kwargs: &recipe
    sums: auto
    lut_layers: [256]
    thermometer_bits: 31
    thermometer_span: 3
    log_alpha_init: 1.5
    actor_lr_factor: 2
    wiring_inertia: 1
    net_arch: [128, 128]

# The presets of docs/results.md, which were tuned on v4. The first three train the recipe's circuit.
HalfCheetah-v4: &cheetah
  policy: DWCPolicy
  n_timesteps: 1000000
  n_envs: 8
  train_freq: 4
  gradient_steps: 16 # one update to two environment steps
  n_steps: 1
  gamma: 0.99
  learning_rate: lin_2.0e-3
  buffer_size: 300000
  batch_size: 128
  learning_starts: 10000
  tau: 0.01
  ent_coef: auto_0.2
  policy_kwargs: *recipe

Walker2d-v4: &walker
  <<: *cheetah
  normalize: {norm_obs: false, norm_reward: true}
  n_steps: 5
  gamma: 0.995
  learning_rate: lin_3.0e-3
  ent_coef: auto_0.01

Hopper-v4: &hopper
  <<: *walker
  gamma: 0.992 # runs with 0.99 fell often, and those with more hopped slowly
  buffer_size: 1000000
  learning_rate: lin_2.0e-3
  learning_starts: 2000

# These have the paper's shape of two layers without sums, and SB3's larger critics.
Ant-v4: &ant
  policy: DWCPolicy
  n_timesteps: 1000000
  n_envs: 8
  train_freq: 4
  gradient_steps: 16
  n_steps: 3
  gamma: 0.99
  learning_rate: lin_1.0e-3
  buffer_size: 300000
  batch_size: 256
  learning_starts: 10000
  tau: 0.01
  ent_coef: auto_0.05
  policy_kwargs:
    lut_layers: [1024, 1024]
    thermometer_span: 3
    log_alpha_init: 1.0
    actor_lr_factor: 0.7
    wiring_inertia: 1
    fused_update: true

Humanoid-v4: &humanoid
  <<: *ant
  buffer_size: 1000000
  ent_coef: auto_0.2
  policy_kwargs:
    lut_layers: [256, 256]
    thermometer_span: 3
    log_alpha_init: 1.0
    wiring_inertia: 1
    candidates: 16
    critic_weight_decay: 0.2

Ant-v5: *ant
HalfCheetah-v5: *cheetah
Hopper-v5: *hopper
Humanoid-v5: *humanoid
Walker2d-v5: *walker

# Quick presets: minutes on one core.
Pendulum-v1: &quick
  policy: DWCPolicy
  n_timesteps: 10000
  learning_rate: 3.0e-3
  learning_starts: 1000
  gamma: 0.98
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
