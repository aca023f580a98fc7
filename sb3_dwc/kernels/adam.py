"""Adam and Polyak averaging, in one pass over each tensor."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch as th

from sb3_dwc.kernels.jit import kernel

Settings = tuple[float, float, float, float]  # the rate, the two betas and epsilon
VARIANTS = ("weight_decay", "amsgrad", "maximize", "differentiable", "capturable", "fused")


@kernel
def _update(
    values: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
    step: np.ndarray,
    grads: np.ndarray,
    settings: Settings,
) -> None:
    lr, beta1, beta2, eps = settings
    step[0] += 1
    rate = np.float32(lr / (1 - beta1 ** np.float64(step[0])))
    unbias = np.float32(1 / np.sqrt(1 - beta2 ** np.float64(step[0])))
    gain1, gain2, floor = np.float32(1 - beta1), np.float32(1 - beta2), np.float32(eps)
    zero, tiny = np.float32(0), np.float32(1e-30)
    for i in range(len(values)):
        mean = means[i] + gain1 * (grads[i] - means[i])
        square = squares[i] + gain2 * (grads[i] * grads[i] - squares[i])
        # Moments of entries that are never addressed would decay into denormals, which many CPUs take slowly.
        mean = zero if abs(mean) < tiny else mean
        square = zero if square < tiny else square
        means[i], squares[i] = mean, square
        values[i] -= rate * mean / (np.sqrt(square) * unbias + floor)


@kernel
def clamp(values: np.ndarray) -> None:
    """To -1 and 1, as tables are after each step."""
    one = np.float32(1)
    for i in range(len(values)):
        value = -one if values[i] < -one else values[i]
        values[i] = one if value > one else value


@kernel
def decay(values: np.ndarray, factor: float) -> None:
    """Weights of dead units would decay for ever, until their products were denormals."""
    for i in range(len(values)):
        values[i] *= np.float32(factor) * np.float32(abs(values[i]) > np.float32(1e-15))


@kernel
def follow(target: np.ndarray, online: np.ndarray, tau: float) -> None:
    """Polyak averaging."""
    keep, take = np.float32(1 - tau), np.float32(tau)
    for i in range(len(target)):
        target[i] = keep * target[i] + take * online[i]


def is_plain(parameter: th.Tensor, on_card: bool) -> bool:
    is_there = parameter.is_cuda if on_card else parameter.is_cpu
    return is_there and parameter.dtype == th.float32 and parameter.is_contiguous()


def is_plain_adam(optimizer: th.optim.Optimizer, on_card: bool = False) -> bool:
    return type(optimizer) in (th.optim.Adam, KernelAdam) and all(
        not any(group.get(name) for name in VARIANTS) and all(is_plain(p, on_card) for p in group["params"])
        for group in optimizer.param_groups
    )


def settings(group: dict[str, Any], rate: float | None = None) -> Settings:
    """:param rate: Takes the place of the group's own."""
    beta1, beta2 = group["betas"]
    return float(group["lr"] if rate is None else rate), float(beta1), float(beta2), float(group["eps"])


def stepper(optimizer: th.optim.Optimizer, parameter: th.Tensor) -> Callable[[np.ndarray, Settings], None]:
    """Return a function that applies a flat gradient to one parameter of a plain Adam."""
    state = optimizer.state[parameter]
    if not state:
        state.update({name: th.zeros_like(parameter) for name in ("exp_avg", "exp_avg_sq")}, step=th.tensor(0.0))
    tensors = parameter.detach(), state["exp_avg"], state["exp_avg_sq"], state["step"]
    return partial(_update, *(tensor.numpy().ravel() for tensor in tensors))


class KernelAdam(th.optim.Adam):
    """``torch.optim.Adam`` with the same state. It leaves Adam's variants and other devices to torch."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if is_plain_adam(
            self, on_card=True
        ):  # SB3 loads the counts onto the card, where each step would wait for them.
            for state in filter(None, self.state.values()):
                state["step"] = state["step"].cpu()

    def zero_grad(self, set_to_none: bool = True) -> None:
        if not set_to_none:
            super().zero_grad(set_to_none)
            return
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        if closure is not None or not is_plain_adam(self):
            # torch may have wrapped its own step to run the hooks, which have run for this one already.
            step: Any = th.optim.Adam.step
            return (step.__wrapped__ if getattr(step, "hooked", False) else step)(self, closure)
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    stepper(self, parameter)(parameter.grad.numpy().ravel(), settings(group))
        return None
