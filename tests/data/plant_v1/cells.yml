format_version: 1
plant:
  keep: {level: [-0.4, 0.4]}
  start: {level: [-0.3, 0.3]}
  unknown: {wind: [-0.1, 0.1]}
  sensors: {x: sin(level)}
  let: {push: u + wind}
  next: {level: level + 0.25 * push}
