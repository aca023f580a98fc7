format_version: 1
inputs:
  - {name: potentiometer, bits: 12, signed: false, scale: 1e-3, offset: -2.048}
  - {name: gyro, bits: 16, signed: true, scale: -0.0025, offset: 0}
outputs:
  - {name: pwm, bits: 10, signed: false, scale: 0.004, offset: -2}
