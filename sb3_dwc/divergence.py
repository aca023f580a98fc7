"""Stopping training at the first NaN. Comparisons read NaN as False, so a DWC would otherwise carry on."""

import math
from typing import Any

import numpy as np
import torch as th


class Diverged(ValueError):
    """Something in training is no longer a finite number."""


class Alarm:
    """The checks below for a card, which an update must not wait for. Training stands still from the first fault on.

    It keeps running totals, which stay NaN or infinite once they are, until the host next looks.
    """

    def __init__(self, sensors: int, device: th.device) -> None:
        self.totals = th.zeros(2 + sensors, dtype=th.float64, device=device)

    def note_loss(self, loss: th.Tensor) -> None:
        self.totals[0].add_(loss)

    def note_gradient(self, total: th.Tensor) -> None:
        self.totals[1].add_(total)

    def note_observations(self, means: th.Tensor) -> None:
        self.totals[2:].add_(means)

    def is_silent(self) -> th.Tensor:
        return th.linalg.vector_norm(self.totals, 1) < math.inf

    def check(self, names: list[str]) -> None:
        totals = self.totals.cpu().numpy()
        if not np.isfinite(totals).all():
            self.totals.zero_()
            check_observations(totals[2:], names)
            check_loss(totals[0])
            check_gradient(totals[1])


def check_gradients(optimizer: th.optim.Optimizer, alarm: Alarm | None) -> None:
    """Call this before a step, so that the weights stay those of the last sound one."""
    grads = [p.grad for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
    if alarm is None:
        check_gradient(sum(grad.sum().item() for grad in grads))
    elif grads:
        alarm.note_gradient(th.nn.utils.get_total_norm(grads, 1))
        faulty = ~alarm.is_silent()
        for grad in grads:
            grad.masked_fill_(faulty, 0)


def check_gradient(total: float) -> None:
    if not math.isfinite(total):
        raise Diverged("The actor's gradient is NaN or infinite.")


def check_loss(loss: float) -> None:
    if not math.isfinite(loss):
        raise Diverged("The critics' loss is NaN or infinite.")


def check_observations(means: np.ndarray, names: list[str]) -> None:
    if not np.isfinite(means).all():
        raise ValueError(
            f"The observation {names[np.isfinite(means).argmin()]} was NaN or infinite, and was kept out of the "
            "running statistics. Mend the environment; VecCheckNan shows the step that causes it."
        )


def check_actions(actions: Any) -> None:
    if (actions != actions).any():
        raise Diverged("An action is NaN, and was not sent to the environment.")


def check_bounds(action_space: Any) -> None:
    """The off-policy algorithms divide by the width of each action's range."""
    if len(pinned := np.flatnonzero(action_space.low == action_space.high)):
        raise ValueError(
            f"action_{pinned[0]} has equal bounds, which SB3's off-policy algorithms turn into NaN: leave it out of "
            "the action space, and let the environment hold it."
        )


def cause(model: Any) -> str:
    buffer = getattr(model, "replay_buffer", None) or getattr(model, "rollout_buffer", None)
    for name in "reward", "action":
        if not np.isfinite(getattr(buffer, f"{name}s", 0.0)).all():
            return f"A stored {name} is NaN or infinite. Mend the environment; VecCheckNan shows the step."
    return "The rewards are finite, so lower the learning rate, scale the rewards down, or check the action noise."
