"""What a policy needs around each step of any torch optimiser."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch as th

from sb3_dwc.controller import Controller
from sb3_dwc.kernels.adam import KernelAdam
from sb3_dwc.wiring import CandidateWiring


def make_optimizer(
    optimizer_class: type[th.optim.Optimizer], parameters: Iterable[Any], lr: float, options: dict[str, Any]
) -> th.optim.Optimizer:
    chosen: Any = KernelAdam if optimizer_class is th.optim.Adam else optimizer_class
    return chosen(parameters, lr=lr, **options)


@dataclass
class WeightDecay:
    """A hook that shrinks weight matrices before each step, as AdamW does. Biases and norms are left alone."""

    strength: float

    def factor(self, optimizer: th.optim.Optimizer) -> float:
        return 1 - self.strength * optimizer.param_groups[0]["lr"]

    @th.no_grad()
    def __call__(self, optimizer: th.optim.Optimizer, *_: Any) -> None:
        for parameter in optimizer.param_groups[0]["params"]:
            if parameter.ndim > 1:
                parameter.mul_(self.factor(optimizer))


@dataclass
class ControllerUpkeep:
    """Hooks on an optimiser whose first parameter group holds the actor.

    :param lr_factor: Multiplies that group's rate during a step only, since SB3 overwrites every group's rate.
    :param delay: The controller's parameters stay as they are for its first ``delay`` updates.
    :param target: A target copy. Its tables and head lag, but its wiring follows at once: an average of the scores
        of two different candidate sets means nothing.
    :param inertia: What a pin's source gains at each redraw, in units of the distance that Adam moves a score on noise
        alone. Without it the luckiest newcomers keep taking over pins, however low the rate.
    """

    controller: Controller
    lr_factor: float = 1.0
    delay: float = 0
    target: Controller | None = None
    redraw_interval: int = 100
    inertia: float = 0.0

    def attach(self, optimizer: th.optim.Optimizer) -> None:
        optimizer.register_step_pre_hook(self._before_step)
        optimizer.register_step_post_hook(self._after_step)

    def _before_step(self, optimizer: th.optim.Optimizer, *_: Any) -> None:
        self.controller.normalizer.update()
        if self.delay and self.controller.updates < self.delay:
            self.controller.zero_grad()
        self._lr = optimizer.param_groups[0]["lr"]
        optimizer.param_groups[0]["lr"] = self._lr * self.lr_factor

    @th.no_grad()
    def _after_step(self, optimizer: th.optim.Optimizer, *_: Any) -> None:
        optimizer.param_groups[0]["lr"] = self._lr
        redraw = int(self.controller.updates.add_(1)) % self.redraw_interval == 0
        for depth, layer in enumerate(self.controller.layers):
            layer.tables.clamp_(-1, 1)
            if redraw and isinstance(layer.wiring, CandidateWiring):
                if self.inertia:
                    layer.wiring.favour_sources(self.inertia * self._lr * self.lr_factor * self.redraw_interval**0.5)
                slots, state = layer.wiring.redraw(), optimizer.state.get(layer.wiring.scores, {})
                for name in ("exp_avg", "momentum_buffer"):
                    if state.get(name) is not None:
                        state[name].scatter_(0, slots, 0.0)
            if self.target is not None:
                for name, tensor in self.target.layers[depth].wiring.state_dict().items():
                    tensor.copy_(getattr(layer.wiring, name))
