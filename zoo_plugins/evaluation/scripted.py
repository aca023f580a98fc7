"""Playing a controller that is no agent of SB3's: a function, an object with `predict`, an ONNX or a torch file."""

from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_dwc.distillation.teachers.adapter import Adapter
from zoo_plugins.agents import Agent
from zoo_plugins.evaluation.subjects import Subject, name_of, open_subject
from zoo_plugins.evaluation.teachers import open_teacher


@dataclass(frozen=True)
class Scripted(Agent):
    """Its episodes take turns, since it may remember in ways that a batch would mix up."""

    name: str = ""
    takes_turns = True

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True, **masks: Any
    ) -> tuple[np.ndarray, Any]:
        adapter: Any = self.model
        boxed = np.empty(1, dtype=object)  # A Player takes the rows of a state apart.
        actions, boxed[0] = adapter.predict(self.normalize(observation), state[0][0] if state else None)
        if np.isnan(actions).any():
            raise ValueError(f"{self.name} gave no action: {adapter.error or 'it returned None or NaN'}. Mend that.")
        if isinstance(space := adapter.action_space, gym.spaces.Box):
            actions = actions.clip(space.low, space.high)
        return actions.astype(space.dtype), (boxed,)


def open_scripted(source: Any, *options: Any) -> Subject:
    """:param options: Those of ``open_teacher``."""
    subject = (open_subject if isinstance(source, Agent | BaseAlgorithm) else open_teacher)(source, *options)
    if isinstance(agent := subject.policy, Agent) and isinstance(agent.model, Adapter):
        return replace(subject, policy=Scripted(agent.model, agent.vec_normalize, agent.task, name_of(source)))
    return subject
