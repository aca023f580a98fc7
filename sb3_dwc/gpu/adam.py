"""Weight decay, Adam, the tables' clamp and Polyak averaging, in one pass over each tensor.

The host counts the steps and works out the rates, so one graph serves every schedule and delay.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch as th
import triton.language as tl

from sb3_dwc.gpu.graph import aligned_parts
from sb3_dwc.gpu.launch import kernel, launch, parts
from sb3_dwc.gpu.trust import on_trial
from sb3_dwc.kernels.adam import Settings

_BLOCK = tl.constexpr(1024)
_SETTINGS = tl.constexpr(9)  # in a tensor's row


@kernel
def _step(
    values: tl.tensor,
    grads: tl.tensor,
    means: tl.tensor,
    squares: tl.tensor,
    targets: tl.tensor,
    settings: tl.tensor,
    sound: tl.tensor,
    size: tl.int32,
    row: tl.int32,
) -> None:
    at, own = tl.program_id(0).to(tl.int64) * _BLOCK + tl.arange(0, _BLOCK), settings + row * _SETTINGS
    end, tau, limit = tl.where(tl.load(sound), size, 0), tl.load(own), tl.load(own + 1)
    real, moves, follows = at < end, at < tl.where(tl.load(own + 2) != 0, end, 0), at < tl.where(tau != 0, end, 0)
    rate, unbias, floor = tl.load(own + 3), tl.load(own + 4), tl.load(own + 5)
    value, grad = tl.load(values + at, real, 0.0), tl.load(grads + at, moves, 0.0)
    mean, square = tl.load(means + at, moves, 0.0), tl.load(squares + at, moves, 0.0)
    mean += tl.load(own + 6) * (grad - mean)
    square += tl.load(own + 7) * (grad * grad - square)
    value = tl.where(moves, value * tl.load(own + 8) - rate * mean / (tl.sqrt(square) * unbias + floor), value)
    value = tl.where(value > limit, limit, tl.where(value < -limit, -limit, value))
    tl.store(means + at, mean, moves)
    tl.store(squares + at, square, moves)
    tl.store(values + at, value, real)
    tl.store(targets + at, (1 - tau) * tl.load(targets + at, follows, 0.0) + tau * value, follows)


class Weights:
    """The parameters of one plain Adam, with their gradients. It steps on the optimiser's own state.

    :param targets: One for each parameter, or none.
    :param tables: Those parameters that are clamped.
    """

    def __init__(
        self,
        parameters: Iterable[th.Tensor],
        optimizer: th.optim.Optimizer,
        targets: Iterable[th.Tensor] = (),
        tables: Sequence[th.Tensor] = (),
    ) -> None:
        self._parameters, self._optimizer = list(parameters), optimizer
        self.values, self.targets = [p.detach() for p in self._parameters], [p.detach() for p in targets]
        self.all_grads, self.grads = aligned_parts([p.shape for p in self.values], self.values[0].device)
        self._limits = [1.0 if any(p is table for table in tables) else math.inf for p in self._parameters]
        self._states: list[dict[str, Any]] = [optimizer.state.get(p) or _new_state(p) for p in self._parameters]
        for state in self._states:
            state["step"] = state["step"].cpu()  # SB3 loads it onto the card.
        self._steps = [state["step"].numpy() for state in self._states]
        self._moments = [(state["exp_avg"], state["exp_avg_sq"]) for state in self._states]
        self.written = [*self.values, *self.targets, *(moment for pair in self._moments for moment in pair)]

    def next_step(self, settings: Settings, moving: int | None = None, shrink: float = 1, tau: float = 0) -> np.ndarray:
        """Count a step of the first ``moving`` parameters, and return what ``step`` needs to take it.

        :param shrink: Multiplies the matrices first.
        """
        (lr, beta1, beta2, eps), rows = settings, []
        for index, (parameter, count, grad) in enumerate(zip(self._parameters, self._steps, self.grads, strict=True)):
            moves = parameter.requires_grad and (moving is None or index < moving)
            steps = count.item() + 1
            if moves:
                count[()] = steps
                if steps == 1:  # not before, since torch too gives a parameter its state at its first step
                    self._optimizer.state[parameter] = self._states[index]
            if parameter.grad is not (grad if moves else None):
                parameter.grad = grad if moves else None
            rates = lr / (1 - beta1**steps), (1 - beta2**steps) ** -0.5, eps, 1 - beta1, 1 - beta2
            rows.append((tau, self._limits[index], moves, *rates, shrink if grad.ndim > 1 else 1))
        return np.array(rows, np.float32)

    def step(self, settings: th.Tensor, sound: th.Tensor) -> None:
        """:param sound: While it is False, nothing changes."""
        each = zip(self.values, self.grads, self._moments, self.targets or self.values, strict=True)
        for row, (value, grad, moments, target) in enumerate(each):
            size = value.numel()
            launch(_step, (parts(size, _BLOCK),), value, grad, *moments, target, settings, sound, size, row)


def _new_state(parameter: th.Tensor) -> dict[str, th.Tensor]:
    return {"step": th.tensor(0.0), "exp_avg": th.zeros_like(parameter), "exp_avg_sq": th.zeros_like(parameter)}


@cache
def trust_adam(device: th.device) -> None:
    """Raise unless two steps on this card give what torch's own Adam gives on the CPU."""
    start, *grads = th.randn(3, 3, 400, generator=th.Generator().manual_seed(0))
    theirs, ours, target = start.clone(), start.to(device).requires_grad_(), start.to(device)
    optimizer, lagging = th.optim.Adam([theirs], lr=0.1), start
    with on_trial("The Triton kernel of Adam", "fused_update"):
        weights = Weights([ours], th.optim.Adam([ours]), [target], [ours])
        for grad in grads:
            theirs.mul_(0.9).grad = grad
            optimizer.step()
            lagging = lagging.lerp(theirs.clamp_(-1, 1), 0.3)
            weights.grads[0].copy_(grad)
            settings = th.from_numpy(weights.next_step((0.1, 0.9, 0.999, 1e-8), shrink=0.9, tau=0.3))
            weights.step(settings.to(device), th.ones((), dtype=th.bool, device=device))
        if not th.allclose(th.stack([ours, target]).cpu(), th.stack([theirs, lagging]), atol=1e-4):
            raise ArithmeticError("its steps differ from torch's")
