"""What a policy needs around each step of any torch optimiser."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch as th

from sb3_dwc.controller import REDRAW_INTERVAL, Controller
from sb3_dwc.divergence import check_gradients
from sb3_dwc.kernels.adam import KernelAdam


def make_optimizer(
    optimizer_class: type[th.optim.Optimizer], parameters: Iterable[Any], lr: float, options: dict[str, Any]
) -> th.optim.Optimizer:
    chosen: Any = KernelAdam if optimizer_class is th.optim.Adam else optimizer_class
    return chosen(parameters, lr=lr, **options)


@dataclass(eq=False)
class StepHooks:
    """Code around each step of one optimiser. torch drops hooks from a copy, so a copy of this puts them back."""

    optimizer: th.optim.Optimizer | None = field(default=None, init=False, repr=False)

    def attach(self, optimizer: th.optim.Optimizer) -> None:
        if optimizer is not self.optimizer:
            self.optimizer = optimizer
            optimizer.register_step_pre_hook(self.before_step)
            optimizer.register_step_post_hook(self.after_step)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, optimizer=None)
        if state.get("optimizer") is not None:
            self.attach(state["optimizer"])

    def before_step(self, optimizer: th.optim.Optimizer, *_: Any) -> None:
        pass

    def after_step(self, optimizer: th.optim.Optimizer, *_: Any) -> None:
        pass


@dataclass(eq=False)
class WeightDecay(StepHooks):
    """Shrinks weight matrices before each step, as AdamW does. Biases, norms and frozen layers are left alone."""

    strength: float

    def factor(self, group: dict[str, Any]) -> float:
        return 1 - self.strength * group["lr"]

    @th.no_grad()
    def before_step(self, optimizer: th.optim.Optimizer, *_: Any) -> None:
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                if parameter.ndim > 1 and parameter.requires_grad:
                    parameter.mul_(self.factor(group))


@dataclass(eq=False)
class ControllerUpkeep(StepHooks):
    """Hooks on an optimiser whose first parameter group holds the actor.

    :param lr_factor: Multiplies that group's rate during a step only, since SB3 overwrites every group's rate.
    :param delay: The controller's parameters stay as they are for its first ``delay`` updates.
    :param target: A target copy. Its tables and head lag, but its wiring and sums follow at once: an average of
        integers, or of the scores of two different candidate sets, means nothing.
    :param inertia: What a pin's source gains at each redraw, in units of the distance that Adam moves a score on noise
        alone. Without it the luckiest newcomers keep taking over pins, however low the rate.
    """

    controller: Controller
    lr_factor: float = 1.0
    delay: float = 0
    target: Controller | None = None
    redraw_interval: int = REDRAW_INTERVAL
    inertia: float = 0.0

    def rate(self, lr: float) -> float:
        """The actor's learning rate, when the algorithm's is ``lr``."""
        # An old zip's optimiser may hold a negative rate, and even a tiny step uphill flips many bits.
        return float(max(lr, 0) * self.lr_factor)

    def before_step(self, optimizer: th.optim.Optimizer, *_: Any) -> None:
        self.controller.normalizer.update()
        check_gradients(optimizer, self.controller.normalizer.alarm)
        if self.delay and self.controller.updates < self.delay:
            self.controller.zero_grad()
        if (grad := self.controller.layers[-1].tables.grad) is not None:
            grad.masked_fill_(self.controller.padding(-1)[:, None], 0)
        self._lr = optimizer.param_groups[0]["lr"]
        optimizer.param_groups[0]["lr"] = self.rate(self._lr)

    @th.no_grad()
    def after_step(self, optimizer: th.optim.Optimizer, *_: Any) -> None:
        optimizer.param_groups[0]["lr"] = self._lr
        rate = self.rate(self._lr)
        self.redraw_if_due(optimizer, int(self.controller.updates.add_(1)), rate)
        self.controller.after_step(rate)
        if self.target is not None:
            for lagging, online in zip(_discrete_parts(self.target), _discrete_parts(self.controller), strict=True):
                for name, tensor in lagging.state_dict().items():
                    tensor.copy_(getattr(online, name))

    def redraw_if_due(self, optimizer: th.optim.Optimizer, updates: int, rate: float) -> None:
        if updates % self.redraw_interval == 0:
            for scores, slots in self.controller.redraw(self.inertia * rate * self.redraw_interval**0.5):
                state = optimizer.state.get(scores, {})
                for name in ("exp_avg", "momentum_buffer"):
                    if state.get(name) is not None:
                        state[name].scatter_(0, slots, 0.0)


def _discrete_parts(controller: Controller) -> list[th.nn.Module]:
    sums = [] if controller.sums is None else [controller.sums, controller.thermometer]
    return [*sums, *(layer.wiring for layer in controller.layers)]
