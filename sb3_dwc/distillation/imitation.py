"""The imitation loss, and two ways to lower it: gradient steps, then exact refits."""

from collections.abc import Callable

import torch as th

from sb3_dwc.controller import Controller
from sb3_dwc.distillation.dataset import Dataset
from sb3_dwc.distillation.rollouts import States
from sb3_dwc.distillation.teacher import Teacher
from sb3_dwc.kernels.adam import KernelAdam
from sb3_dwc.optimizer import ControllerUpkeep
from sb3_dwc.refinement.refit import max_samples, refit

_BATCH = 256
# Each rate falls to 0 by its share of the run. Sums and wiring settle first, so that the tables can finish on them.
_SCHEDULES = {"tables": (1e-2, 1.0), "scores": (2e-2, 0.8), "head": (3e-3, 1.0), "sums": (1e-2, 0.6)}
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

    @property
    def _critic_weight(self) -> float:
        return _CRITIC_WEIGHT_WITH_FALLS if self.can_fall else _CRITIC_WEIGHT

    def _actions(self, states: States) -> th.Tensor:
        return self.controller(self.controller.read(states.values)).tanh()

    def _weights(self, states: States) -> th.Tensor:
        return self.teacher.regrets(states.stakes) if self.teacher.choices else th.ones(len(states.values), 1)

    def step(self, dataset: Dataset, progress: float) -> None:
        """:param progress: From 0 to 1."""
        for group, (rate, share) in zip(self.optimizer.param_groups, _SCHEDULES.values(), strict=True):
            group["lr"] = rate * max(1 - progress / share, 0)
        batch = dataset.sample(_BATCH)
        actions = self._actions(batch)
        gradient = _unit((actions.detach() - batch.labels) * self._weights(batch))
        if self.teacher.has_critic:
            gradient -= self._critic_weight * _unit(self.teacher.value_slope(batch.stakes, actions))
        self.optimizer.zero_grad()
        actions.backward(gradient)
        self.optimizer.step()

    def polish(self, dataset: Dataset, go_on: Callable[[], bool]) -> None:
        """Refit the LUTs to a quadratic model of the loss that ``step`` follows."""
        rows = th.randperm(len(dataset.states.values))[: max_samples(self.controller)]
        states = States(*(column[rows] for column in dataset.states))
        targets, weights = (
            self._quadratic(states) if self.teacher.has_critic else (states.labels, self._weights(states))
        )
        refit(self.controller, states.values, targets, weights.expand_as(targets), go_on)

    def _quadratic(self, states: States) -> tuple[th.Tensor, th.Tensor]:
        """Targets and weights that match the slope at the student and the mean curvature on the way to the teacher."""
        parts = []
        for columns in zip(*(column.split(_BATCH) for column in states), strict=True):
            batch = States(*columns)
            with th.no_grad():
                actions = self._actions(batch)
            slopes = self.teacher.value_slope(batch.stakes.repeat(2, 1), th.cat([actions, batch.labels]))
            parts.append((actions, *slopes.chunk(2)))
        actions, slopes, teacher_slopes = (th.cat(column) for column in zip(*parts, strict=True))
        errors = actions - states.labels
        gain = self._critic_weight * errors.abs().mean() / (slopes.abs().mean() + 1e-12)
        curvature = ((teacher_slopes - slopes) * errors).sum(dim=1) / (errors.square().sum(dim=1) + 1e-3)
        weights = 1 + gain * curvature.clamp(min=0)[:, None]
        return actions - (errors - gain * slopes) / weights, weights
