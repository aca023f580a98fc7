# The paper's SAC settings, as a Zoo file. The studies use it, and so does `--conf-file`.
# The paper makes two actor updates every second step; SB3 makes one every step.
default:
  policy: DWCPolicy
  n_timesteps: 1000000
  learning_rate: 1.0e-3 # critics and entropy
  buffer_size: 1000000
  batch_size: 256
  learning_starts: 5000
  gamma: 0.99
  tau: 0.005
  ent_coef: auto
  policy_kwargs:
    lut_layers: [1024, 1024]
    lut_inputs: 6
    thermometer_bits: 63
    thermometer_span: 10
    wiring: dense # `candidates` takes far less time and memory
    log_alpha_init: -0.693147 # alpha = 0.5
    actor_lr_factor: 0.3 # 3e-4
    net_arch: [256, 256]
