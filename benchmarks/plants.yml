# The plants of plants.py. Each has an environment, or the largest values of its sensors and actions.
cruise:
  plant:
    keep: {obs_0: [1.0e-6, .inf]}
    start: {obs_0: [20, 100], obs_1: [-50, 50]}
    next: {obs_0: obs_0 + 0.1 * obs_1 + 0.005 * action_0, obs_1: obs_1 + 0.1 * action_0}
pendulum:
  title: Pendulum-v1 near upright, read by its cosine and sine
  env: Pendulum-v1
  plant:
    keep: {angle: [-0.6, 0.6]}
    start: {angle: [-0.1, 0.1], speed: [-0.2, 0.2]}
    sensors: {obs_0: cos(angle), obs_1: sin(angle), obs_2: speed}
    noise: {obs_0: 0.002, obs_1: 0.002, obs_2: 0.01}
    let:
      new_speed: clip(speed + 0.05 * (15 * sin(angle) + 3 * action_0), -8, 8)
    next: {angle: angle + 0.05 * new_speed, speed: new_speed}
cartpole:
  title: CartPole-v1, with four nonlinear states and two choices
  env: CartPole-v1
  plant:
    keep: {x: [-2.4, 2.4], angle: [-0.2094, 0.2094]}
    start: {x: [-0.05, 0.05], speed: [-0.05, 0.05], angle: [-0.05, 0.05], spin: [-0.05, 0.05]}
    sensors: {obs_0: x, obs_1: speed, obs_2: angle, obs_3: spin}
    let:
      push: (20 * action_0 - 10 + 0.05 * spin^2 * sin(angle)) / 1.1
      turn: (9.8 * sin(angle) - cos(angle) * push) / (0.5 * (4 / 3 - 0.1 * cos(angle)^2 / 1.1))
    next:
      x: x + 0.02 * speed
      speed: speed + 0.02 * (push - 0.05 * turn * cos(angle) / 1.1)
      angle: angle + 0.02 * spin
      spin: spin + 0.02 * turn
masses:
  title: Two masses on a spring, of which one is driven
  sensors: [2, 4, 2, 4]
  actions: [1]
  plant:
    keep: {x: [-1, 1], y: [-1, 1]}
    start: {x: [-0.1, 0.1], v: [-0.1, 0.1], y: [-0.1, 0.1], w: [-0.1, 0.1]}
    unknown: {load: [-0.02, 0.02]}
    sensors: {obs_0: x, obs_1: v, obs_2: y, obs_3: w}
    let: {spring: 2 * (y - x) + 0.1 * (w - v)}
    next: {x: x + 0.05 * v, v: v + 0.05 * (action_0 + spring), y: y + 0.05 * w, w: w + 0.05 * (load - spring)}
gantry:
  title: A gantry, with four states and two motors that both move it
  sensors: [3, 1, 3, 2]
  actions: [1, 1]
  plant:
    keep: {x: [-2, 2], skew: [-0.2, 0.2]}
    start: {x: [-1.5, 1.5], skew: [-0.05, 0.05], speed: [-0.5, 0.5], spin: 0}
    sensors: {obs_0: x, obs_1: skew, obs_2: speed, obs_3: spin}
    let: {push: 0.5 * action_0 + 0.25 * action_1, turn: action_0 - 0.5 * action_1}
    next:
      x: x + 0.1 * speed + 0.005 * push
      skew: skew + 0.1 * spin + 0.005 * turn
      speed: speed + 0.1 * push
      spin: spin + 0.1 * turn
docking:
  title: A spacecraft near a station, with four states and a round limit on its speed
  sensors: [40, 40, 1, 1]
  actions: [1, 1]
  plant:
    keep:
      x: [-30, 30]
      y: [-30, 30]
      sqrt(vx^2 + vy^2) - 2 * n * sqrt(x^2 + y^2): [-.inf, 0.2]
    start: {x: [-5, 5], y: [-5, 5], vx: 0, vy: 0}
    sensors: {obs_0: x, obs_1: y, obs_2: vx, obs_3: vy}
    let: {n: 0.001027}
    next: {x: x + vx, y: y + vy, vx: vx + 3 * n^2 * x + 2 * n * vy + action_0 / 12, vy: vy - 2 * n * vx + action_1 / 12}
