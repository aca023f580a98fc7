"""SB3's ``predict`` around any controller, whichever way that is called."""

import math
import traceback
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from hw_export.sources.models.observations import joined, parts_of
from sb3_dwc.head import choices

# Maps a batch of observations, a state and the episodes' starts to an answer or an exception for each, and a state.
Way = Callable[[Any, Any, np.ndarray], tuple[Sequence[Any], Any]]


class WrongShape(ValueError):
    """An answer that is no action of this environment. Unlike a failure, it is never passed over."""


def rows_of(observation: Any, rows: Any) -> Any:
    return joined({key: part[rows] for key, part in parts_of(observation).items()})


def size_of(observation: Any) -> int:
    return len(next(iter(parts_of(observation).values())))


def cause(error: BaseException) -> str:
    """One line for what the user's code raised, and where."""
    place = "".join(f" ({own.filename}, line {own.lineno})" for own in traceback.extract_tb(error.__traceback__)[-1:])
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}".rstrip(":. ") + place


def one_by_one(step: Callable[[Any, Any, bool], tuple[Any, Any]]) -> Way:
    """:param step: Maps one observation, its episode's state and whether it starts that to an answer and a state."""

    def way(observation: Any, state: Any, starts: np.ndarray) -> tuple[list[Any], list[Any]]:
        answers, states = [], list(state or [None] * len(starts))
        for row, start in enumerate(starts.tolist()):
            try:
                answer, states[row] = step(rows_of(observation, row), states[row], start)
            except Exception as error:  # as a solver does now and then
                answer = error
            answers.append(answer)
        return answers, states

    return way


class Adapter:
    """``predict`` takes a batch. An action that the controller fails to give is NaN, and ``error`` says why.

    :param kind: What the controller is, in a few words.
    :param ways: Of calling it. The first that gives an action is kept.
    :param env: Anything with an ``observation_space`` and an ``action_space``.
    :param cost: Maps one observation and one action to what taking it there costs.
    :param keeps: Where it has what it remembers: in the state that it returns, in a copy of itself for each
        environment, or in the one that all of them share. A function should keep nothing.
    """

    def __init__(
        self,
        kind: str,
        ways: Sequence[Way],
        env: Any,
        cost: Callable[[Any, Any], Any] | None = None,
        keeps: Literal["state", "copies", "shared", "nothing"] = "state",
    ) -> None:
        self.observation_space: spaces.Space = env.observation_space
        self.action_space: Any = env.action_space
        self.kind, self.cost, self._ways, self.keeps = kind, cost, list(ways), keeps
        self._shape, self._choices = self.action_space.shape, choices(self.action_space)
        self.error, self.has_state = "", False

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        own, owed = state or (None, np.ones(size_of(observation), bool))
        starts = owed | (False if episode_start is None else np.asarray(episode_start, bool))
        if len(self._ways) > 1:
            self._settle(observation)
        actions, own, failed = self._ask(self._ways[0], observation, own, starts)
        states = own if isinstance(own, list) else [own]
        self.has_state |= self.keeps == "state" and any(one is not None for one in states)
        return actions, (own, starts & failed)  # A controller that raised has yet to learn of an episode's start.

    def _settle(self, observation: Any) -> None:
        for way in self._ways:
            try:
                if np.isfinite(self._ask(way, observation, None, np.ones(size_of(observation), bool))[0]).any():
                    self._ways, self.error = [way], ""
                    return
            except WrongShape:
                continue
        self.error = ""

    def _ask(self, way: Way, observation: Any, state: Any, starts: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
        try:
            answers, state = way(observation, state, starts)
        except WrongShape:
            raise
        except Exception as error:
            answers = [error] * len(starts)
        failed = np.array([isinstance(answer, Exception) for answer in answers])
        if failed.any():
            self.error = cause(answers[int(failed.argmax())])
        return np.array([self._action(answer) for answer in answers]), state, failed

    def _action(self, answer: Any) -> np.ndarray:
        if isinstance(answer, tuple) and answer and (answer[-1] is None or np.ndim(answer[0])):
            answer = answer[0]  # Further results follow it.
        if answer is None or isinstance(answer, Exception):
            return np.full(self._shape, np.nan)
        try:
            action = np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer, np.float64)
        except (TypeError, ValueError):
            raise WrongShape(f"The teacher gave {answer!r:.80}, which is no action. Let it return numbers.") from None
        if not np.isfinite(action).all():
            return np.full(self._shape, np.nan)
        if action.size == sum(self._choices) > len(self._choices):  # a score for each choice
            action = np.array([own.argmax() for own in np.split(action.ravel(), np.cumsum(self._choices)[:-1])])
        if action.size != math.prod(self._shape):
            raise WrongShape(
                f"The teacher gave an action of shape {action.shape}, but the environment takes {self._shape}. Let it "
                "return one action for each observation, or use the environment that it was made for."
            )
        if self._choices and ((action % 1 != 0) | (action < 0) | (action.ravel() >= self._choices)).any():
            raise WrongShape(f"The teacher gave {action.ravel()}, which is no choice of {self.action_space}. Mend it.")
        return action.reshape(self._shape)

    def costs(self, observation: Any, actions: np.ndarray) -> np.ndarray:
        """Map several actions for each observation to ``[batch, several]`` costs, with NaN where that fails."""
        assert self.cost is not None
        costs = np.full(actions.shape[:2], np.nan)
        for row, several in enumerate(actions):
            try:
                own = rows_of(observation, row)
                costs[row] = [np.asarray(self.cost(own, action), np.float64).item() for action in several]
            except Exception as error:
                self.error = cause(error)
        return costs
