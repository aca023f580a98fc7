"""Weight decay, Adam, the tables' clamp and Polyak averaging, in one launch for an optimiser.

The host counts the steps and works out the rates, so one graph serves every schedule and delay.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch as th
import triton.language as tl

from sb3_dwc.gpu.graph import aligned_parts
from sb3_dwc.gpu.launch import kernel, launch, pick
from sb3_dwc.kernels.adam import Settings

_BLOCK = tl.constexpr(1024)
_SETTINGS = tl.constexpr(9)  # in a tensor's row


@kernel
def _step(blocks: tl.tensor, tensors: tl.tuple, settings: tl.tensor, sound: tl.tensor) -> None:
    block = blocks + 3 * tl.program_id(0)
    row, at, size = tl.load(block), tl.load(block + 1) + tl.arange(0, _BLOCK), tl.load(block + 2)
    values, grads, targets = pick(tensors[0], row), pick(tensors[1], row), pick(tensors[2], row)
    means, squares, own = pick(tensors[3], row), pick(tensors[4], row), settings + row * _SETTINGS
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
        means, squares = ([state[name] for state in self._states] for name in ("exp_avg", "exp_avg_sq"))
        self._tensors = tuple(map(tuple, (self.values, self.grads, self.targets or self.values, means, squares)))
        self.written = [*self.values, *self.targets, *means, *squares]
        sizes = enumerate(value.numel() for value in self.values)
        blocks = [(row, start, size) for row, size in sizes for start in range(0, size, _BLOCK.value)]
        self._blocks = th.tensor(blocks, device=self.all_grads.device)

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
        launch(_step, (len(self._blocks),), self._blocks, self._tensors, settings, sound)


def _new_state(parameter: th.Tensor) -> dict[str, th.Tensor]:
    return {"step": th.tensor(0.0), "exp_avg": th.zeros_like(parameter), "exp_avg_sq": th.zeros_like(parameter)}
