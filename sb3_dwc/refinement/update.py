"""What stands in for ``SAC.train`` when a policy has a ``refit_interval``.

Under gradient steps, all table entries that share a gradient flip at about the same time and overshoot, so a distilled
circuit loses return. A refit flips one LUT at a time, and only where that brings the actions nearer to their targets.
"""

import copy
from typing import Any

import numpy as np
import torch as th

from sb3_dwc.controller import Controller
from sb3_dwc.fused.plan import find_update
from sb3_dwc.refinement.judging import action_slopes, train_critics, units_of
from sb3_dwc.refinement.refit import all_logits, max_samples, refit, refit_head

_STEP = 0.08  # a target's usual distance from the present action, as a share of the actions' spread
_PULL = 0.2  # towards the circuit that it started with, which bounds what the critics' errors can add up to
_STEEPEST = 3.0  # times the median slope, so that a few states on the brink of a fall do not decide alone
_LEAST_STATES, _MOST_STATES = 20_000, 100_000


def _on_cpu(controller: Controller) -> Controller:
    return copy.deepcopy(controller).cpu()


def _latest_states(model: Any, count: int) -> th.Tensor:
    buffer = model.replay_buffer
    rows = (buffer.pos - 1 - np.arange(min(buffer.size(), max(count // buffer.n_envs, 1)))) % buffer.buffer_size

    def latest(stored: np.ndarray) -> np.ndarray:
        return stored[rows].reshape(-1, *stored.shape[2:])

    stored = buffer.observations
    chosen = {key: latest(part) for key, part in stored.items()} if isinstance(stored, dict) else latest(stored)
    return model.policy.controller.sensors.flatten(buffer._normalize_obs(chosen, model._vec_normalize_env))


class Refiner:
    """One lasts from a model's first update until the model is dropped: a loaded model gets a new one."""

    def __init__(self, model: Any) -> None:
        self._anchor, self._units = _on_cpu(model.policy.controller), units_of(model)

    def train(self, model: Any, gradient_steps: int, batch_size: int) -> None:
        policy, buffer, losses = model.policy, model.replay_buffer, []
        model._update_learning_rate([model.critic.optimizer])
        # A buffer is not saved with its model, and a refit on a few states would spoil the actions in all others.
        has_states = buffer.full or buffer.size() * buffer.n_envs >= _LEAST_STATES
        step = update.train_critics if (update := find_update(model)) else train_critics
        for done in range(gradient_steps):
            losses.append(step(model, *self._units, batch_size, done % model.target_update_interval == 0))
            updates = int(policy.controller.updates.add_(1))
            if has_states and updates >= policy.actor_delay and updates % policy.refit_interval == 0:
                self._refit(model)
        model._n_updates += gradient_steps
        model.logger.record("train/n_updates", model._n_updates, exclude="tensorboard")
        if None not in losses:  # A card reports its own later.
            model.logger.record("train/critic_loss", float(np.mean(losses)))

    def _refit(self, model: Any) -> None:
        model.policy.controller.normalizer.check()
        controller = _on_cpu(model.policy.controller)  # a copy, so that Ctrl-C leaves no half-made circuit
        values = _latest_states(model, min(_MOST_STATES, max_samples(controller)))
        actions = all_logits(controller, values).tanh()
        slopes = action_slopes(model, values, actions.clone())
        sizes = slopes.square().mean(dim=1, keepdim=True).sqrt()
        slopes /= th.maximum(sizes / _STEEPEST, sizes.median()) + 1e-30
        step = _STEP * actions.var(dim=0, correction=0).mean().sqrt()
        targets = actions.lerp(all_logits(self._anchor, values).tanh(), _PULL) + step * slopes
        refit(controller, values, targets, th.ones_like(targets), lambda: True)
        refit_head(controller, values, targets)
        model.policy.controller.load_state_dict(controller.state_dict())
