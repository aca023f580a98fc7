"""Policies that count the steps on which a guard changed the action."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hw_export.circuit import Circuit


class Counting:
    """Plays a policy as it is. The count in ``guarded`` is complete once a block has ended."""

    def __init__(self, policy: Any) -> None:
        self._policy, self.guarded = policy, 0
        self.takes_turns = getattr(policy, "takes_turns", False)  # Whether it can play only one episode at a time.

    @contextmanager
    def block(self) -> Iterator[None]:
        self.guarded = 0
        yield

    def predict(self, observation: Any, state: Any, *options: Any, **masks: Any) -> tuple[Any, Any]:
        if isinstance(self._policy, Circuit) and self._policy.guards:
            self.guarded += int(self._policy.guarded(observation, state).sum())
        return self._policy.predict(observation, state, *options, **masks)
