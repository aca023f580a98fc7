"""Gradient steps that bring a controller closer to its teacher."""

import torch as th

from sb3_dwc.controller import Controller
from sb3_dwc.distillation.dataset import Dataset
from sb3_dwc.distillation.teacher import Teacher
from sb3_dwc.kernels.adam import KernelAdam
from sb3_dwc.optimizer import ControllerUpkeep

_BATCH = 256
# Each rate falls to 0 by its share of the run. The wiring settles first, so that the tables can finish on it.
_SCHEDULES = {"tables": (1e-2, 1.0), "scores": (2e-2, 0.8), "head": (3e-3, 1.0)}
_REDRAW_INTERVAL = 25
# The critic's gradient against the squared error's. It helps most where an error can end in a fall.
_CRITIC_WEIGHT, _CRITIC_WEIGHT_WITH_FALLS = 0.7, 3.0


def _unit(gradient: th.Tensor) -> th.Tensor:
    """Scaled to unit mean size, so that one mix suits every reward scale."""
    return gradient / (gradient.abs().mean() + 1e-12)


class Imitation:
    def __init__(self, controller: Controller, teacher: Teacher) -> None:
        self.controller, self.teacher, self.can_fall = controller, teacher, False
        groups = [{"params": [p for name, p in controller.named_parameters() if kind in name]} for kind in _SCHEDULES]
        self.optimizer = KernelAdam(groups)
        ControllerUpkeep(controller, redraw_interval=_REDRAW_INTERVAL).attach(self.optimizer)

    def step(self, dataset: Dataset, progress: float) -> None:
        """:param progress: From 0 to 1."""
        for group, (rate, share) in zip(self.optimizer.param_groups, _SCHEDULES.values(), strict=True):
            group["lr"] = rate * max(1 - progress / share, 0)
        batch = dataset.sample(_BATCH)
        actions = self.controller(self.controller.normalizer(batch.values)).tanh()
        gradient = _unit(actions.detach() - batch.labels)
        if self.teacher.has_critic:
            weight = _CRITIC_WEIGHT_WITH_FALLS if self.can_fall else _CRITIC_WEIGHT
            gradient -= weight * _unit(self.teacher.value_slope(batch.critic_features, actions))
        self.optimizer.zero_grad()
        actions.backward(gradient)
        self.optimizer.step()
