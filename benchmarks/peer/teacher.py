"""The teacher's labels: its action in each state, and what its critic says that an error there costs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch as th

from hw_export import load_circuit
from zoo_plugins import load_agent

_PROBE = 0.3  # about the size of a student's errors
_STEEPEST = 10  # times the mean slope or curvature


class Labelled(NamedTuple):
    """Near ``actions``, the critic's gradient is ``slopes - curvatures @ error``. Both are 0 without a critic."""

    states: th.Tensor
    actions: th.Tensor
    slopes: th.Tensor
    curvatures: th.Tensor


class Teacher:
    """A Zoo agent with critics, or a circuit.json. Its actions are scaled to [-1, 1]."""

    def __init__(self, path: Path, task: str, high: np.ndarray) -> None:
        self._high = high
        self._agent = load_circuit(path) if path.suffix == ".json" else load_agent(path, task)
        self._critics = [] if path.suffix == ".json" else list(self._agent.model.policy.critic.q_networks)

    def act(self, states: np.ndarray) -> np.ndarray:
        return self._agent.predict(states, deterministic=True)[0] / self._high

    def label(self, states: np.ndarray) -> Labelled:
        """Asking the critic once for each state costs far less than asking it at every update."""
        actions = th.tensor(self.act(states)).float()
        count, size = actions.shape
        if not self._critics:
            return Labelled(th.tensor(states), actions, th.zeros(count, size), th.zeros(count, size, size))
        self._critics.reverse()  # they take turns
        seen = th.tensor(self._agent.normalize(states)).float()
        slopes, inward = self._slopes(seen, actions), th.where(actions > 0, -_PROBE, _PROBE)
        columns = [(slopes - self._slopes(seen, actions + inward * e)) / (inward @ e)[:, None] for e in th.eye(size)]
        curvatures = th.stack(columns, dim=2)
        values, vectors = th.linalg.eigh((curvatures + curvatures.mT) / 2)
        values = values.clamp(0, _STEEPEST * values.amax(dim=1).mean().item())
        slopes = slopes.clamp(*(sign * _STEEPEST * slopes.abs().mean().item() for sign in (-1, 1)))
        return Labelled(th.tensor(states), actions, slopes, vectors * values[:, None] @ vectors.mT)

    def _slopes(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        slopes = []
        for inputs in th.cat([states, actions], dim=1).split(1024):
            value = self._critics[0](inputs.requires_grad_()).sum()
            slopes.append(th.autograd.grad(value, inputs)[0][:, states.shape[1] :])
        return th.cat(slopes)
