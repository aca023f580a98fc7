rules:
  - name: gentle
    when: {obs_0: [0.5, 1]}
    then: {action_0: [-1, 0.25]}
