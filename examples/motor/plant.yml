# The equations of motor.py, with the names of io.yml. From this folder:
#   sb3-dwc-export circuit.json -o hw --io io.yml
#   sb3-dwc check hw plant.yml --env motor:Motor-v0    # violated, with an episode that passes 10 A
#   sb3-dwc-export hw -o hw --guard plant.yml          # finds guards, and proves the limits
plant:
  keep: {current: [-10, 10]}
  start: {current: 0, speed: [0, 300]}
  unknown: {friction: [0, 4.0e-4]}
  noise: {current: 0.05}
  let:
    new_current: current + (voltage - 1.2 * current - 0.06 * speed) / 6
  next:
    current: new_current
    speed: speed + (0.06 * new_current - friction * speed) / 0.06
