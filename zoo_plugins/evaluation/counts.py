"""What is counted beside the returns while a block of episodes is played."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from hw_export.circuit import Circuit
from hw_export.sources.envs.episodes import Policy


@dataclass
class Counts:
    """The steps on which a guard changed the action, and on which a target's action was not the circuit's."""

    guarded: int = 0
    mismatches: int = 0


class Counting:
    """A policy that counts."""

    def __init__(self) -> None:
        self.counts = Counts()

    @contextmanager
    def block(self) -> Iterator[Counts]:
        """The counts are complete once the block has ended."""
        self.counts = Counts()
        yield self.counts

    def predict(self, observation: Any, state: Any, episode_start: Any, deterministic: bool) -> tuple[Any, Any]:
        raise NotImplementedError


class Unrounded(Counting):
    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self._policy = policy

    def predict(self, observation: Any, state: Any, episode_start: Any, deterministic: bool) -> tuple[Any, Any]:
        if isinstance(self._policy, Circuit) and self._policy.guards:
            self.counts.guarded += int(self._policy.guarded(observation).sum())
        return self._policy.predict(observation, state, episode_start, deterministic)
