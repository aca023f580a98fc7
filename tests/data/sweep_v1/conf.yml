default:
  policy: DWCPolicy
  n_timesteps: 200
  batch_size: 16
  policy_kwargs: {lut_layers: [8], net_arch: [8]}
