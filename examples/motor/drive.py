"""Let a board drive the motor for one episode: python drive.py FOLDER PORT, where PORT may be board-sim."""

import sys

import gymnasium as gym
import motor  # noqa: F401 (registers Motor-v0)

from hw_export.link import Board

env = gym.make("Motor-v0")
observation, _ = env.reset(seed=3)
total, peak, over = 0.0, 0.0, False
with Board(*sys.argv[1:3]) as board:
    while not over:
        voltage, _ = board.predict(observation)
        observation, reward, _, over, _ = env.step(voltage)
        total, peak = total + reward, max(peak, abs(observation[2]))
print(f"The return was {total:.1f}, and the current peaked at {peak:.1f} A.")
