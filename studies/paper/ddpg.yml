# The paper's DDPG settings, as a Zoo file. The studies use it, and so does `--conf-file`.
# The paper updates the actor every second step; SB3 updates it every step.
default:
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
    lut_layers: [1024, 1024]
    lut_inputs: 6
    thermometer_bits: 63
    thermometer_span: 10
    wiring: dense # `candidates` takes far less time and memory
    log_alpha_init: -0.693147 # alpha = 0.5
    actor_lr_factor: 1.0
    net_arch: [256, 256]
