# The converters of buck.py. Each word stands for word * scale, in the environment's units.
inputs:
  - {name: volts, bits: 12, signed: false, scale: 6.6/4096}
  - {name: set_point, bits: 12, signed: false, scale: 6.6/4096}
  - {name: amps, bits: 12, signed: true, scale: 33/4096}
outputs:
  - {name: duty, bits: 10, signed: false, scale: 1/1023}
