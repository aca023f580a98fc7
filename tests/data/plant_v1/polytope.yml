format_version: 1
plant:
  keep: {x: [-1, 1]}
  start: {x: 0}
  noise: {x: 0.05}
  next: {x: x + 0.25 * u}
