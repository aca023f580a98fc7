# Sensors and actuators, for `sb3-dwc-export MODEL --io THIS_FILE`.
# A word's value, in the environment's units, is word * scale + offset. A negative scale inverts the channel.
# Leave out a channel, or its scale and offset, to have them chosen for you.
format_version: 1
inputs:
  - {index: 0, name: "free_0", bits: 9, signed: true, scale: 0.07422291824010845, offset: 0.0}  # mean 0.0351437 and std 1.87 in training
  - {index: 1, name: "free_1", bits: 9, signed: true, scale: 0.1781810942375302, offset: 101325.14233398438}  # mean 101325 and std 4.5 in training
  - {index: 2, name: "free_2", bits: 9, signed: true, scale: 0.027450980392156862, offset: 7.0}  # mean 7 and std 0 in training
  - {index: 3, name: "level_0", bits: 9, signed: true, scale: 0.00392156862745098, offset: 0.0}  # mean 0.539791 and std 0.274 in training
  - {index: 4, name: "mode_0", bits: 2, signed: false, scale: 1.0, offset: 0.0}  # mean 1.07812 and std 0.872 in training
outputs:
  - {index: 0, name: "action_0", bits: 7, signed: true, scale: 0.015873015873015872, offset: 0.0}  # -1 to 1
  - {index: 1, name: "action_1", bits: 7, signed: true, scale: 0.19047619047619047, offset: 12.0}  # 0 to 24
