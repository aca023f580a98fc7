# The converter of buck.py, with the names of io.yml.
plant:
  keep: {amps: [-8, 8], volts: [-0.1, 6.5]}
  start: {capacitor: [1.8, 5.7], amps: [0.2, 3], duty: [0.13, 0.55]}
  delay: 1
  unknown:
    a: [5 / (22 * 1.2), 5 / (22 * 0.8)]      # the period over the inductance
    b: [5 / (100 * 1.2), 5 / (100 * 0.8)]    # the period over the capacitance
    supply: [10.8, 13.2]
    load: [0.2, 3]
    amps_error: [-0.02, 0.02]                # what two terms of the step's series leave out
    volts_error: [-0.005, 0.005]
  noise: {volts: 0.01, amps: 0.1}            # five standard deviations
  sensors:
    volts: capacitor + 0.015 * (amps - load)
  let:
    rise: a * (duty * supply - volts - 0.06 * amps)
    charge: b * (amps - load)
  next:
    amps: amps + rise - a * (0.075 * rise + charge) / 2 + amps_error
    capacitor: capacitor + charge + b * rise / 2 + volts_error
