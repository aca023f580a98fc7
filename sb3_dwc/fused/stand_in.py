"""What SAC's fused updates share, on the CPU and on a card."""

from typing import Any

import numpy as np

from sb3_dwc.custom_code import has_stock_predict, is_unaltered
from sb3_dwc.divergence import check_actions
from sb3_dwc.kernels import adam


class StandIn:
    """It stands in for the methods of a SAC model that act and train."""

    def __init__(self, model: Any) -> None:
        self._sensors = model.policy.controller.sensors
        self._stock_predict = all(map(has_stock_predict, (model, model.policy))) and is_unaltered(model.policy)

    def can_act(self, model: Any) -> bool:
        is_plain = self._stock_predict and model.policy.squash_output and not model.policy.controller.actuation.guards
        return is_plain and isinstance(model._last_obs, np.ndarray)

    def sample_action(self, model: Any, action_noise: Any) -> tuple[np.ndarray, np.ndarray]:
        """``_sample_action`` after the warm-up: actions for the environment, and from -1 to 1 for the buffer."""
        values = np.ascontiguousarray(model._last_obs, np.float32).reshape(-1, len(self._sensors))
        actions = self.explore(values).reshape(-1, *model.policy.action_space.shape)
        self.report(model)
        if action_noise is not None:
            actions = np.clip(actions + action_noise(), -1, 1)
        check_actions(actions)
        return model.policy.unscale_action(actions), actions

    def explore(self, values: np.ndarray) -> np.ndarray:
        """Map raw ``[batch, sensors]`` to sampled actions, from -1 to 1."""
        raise NotImplementedError

    def train(self, model: Any, gradient_steps: int, batch_size: int) -> None:
        raise NotImplementedError

    def train_critics(self, model: Any, centre: float, scale: float, batch_size: int, move_targets: bool) -> Any:
        raise NotImplementedError

    def report(self, model: Any) -> None:
        """Log the losses and raise the errors that were left on a card, so as not to wait for it."""


def update_rates(model: Any) -> None:
    optimizers = [model.actor.optimizer, model.critic.optimizer, model.ent_coef_optimizer]
    model._update_learning_rate([optimizer for optimizer in optimizers if optimizer is not None])


def critic_step(model: Any) -> tuple[adam.Settings, float]:
    """The settings of the critics' Adam, and what weight decay multiplies their matrices by."""
    group, decay = model.critic.optimizer.param_groups[0], vars(model.critic).get("step_hooks")
    return adam.settings(group), decay.factor(group) if decay else 1
