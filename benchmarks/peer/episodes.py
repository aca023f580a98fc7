"""Playing seeded episodes side by side."""

from collections.abc import Callable, Sequence

import numpy as np

from hw_export.sources.envs.tasks import Task

Policy = Callable[[np.ndarray], np.ndarray]  # from observations to actions in [-1, 1]


class Episodes:
    def __init__(self, task: str) -> None:
        self._task = Task(task)
        self._envs = [self._task.make_bare()]
        self.action_space = self._envs[0].action_space
        self.fell = False  # whether any episode has ended before its time

    def play(self, policy: Policy, seeds: Sequence[int]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return each seed's return, and its states."""
        self._envs += [self._task.make_bare() for _ in range(len(seeds) - len(self._envs))]
        running = {i: self._envs[i].reset(seed=seed)[0] for i, seed in enumerate(seeds)}
        returns, paths = np.zeros(len(seeds)), [[] for _ in seeds]
        while running:
            states = np.array(list(running.values()), dtype=np.float32)
            actions = (policy(states) * self.action_space.high).astype(np.float32)
            for i, state, action in zip(list(running), states, actions, strict=True):
                paths[i].append(state)
                running[i], reward, fell, timed_out, _ = self._envs[i].step(action)
                returns[i] += reward
                self.fell |= fell
                if fell or timed_out:
                    del running[i]
        return returns, list(map(np.array, paths))
