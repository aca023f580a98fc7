"""The head: popcounts become logits, and logits become actions."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch as th
from gymnasium import spaces
from torch import nn

_exact = ContextVar("exact", default=False)


@contextmanager
def exactly() -> Iterator[None]:
    """Inside, heads and tanh run on the CPU, as an export's do. A card rounds exp, tanh and quotients otherwise."""
    token = _exact.set(True)
    try:
        yield
    finally:
        _exact.reset(token)


def choices(action_space: spaces.Space) -> list[int]:
    """The number of choices of each discrete action; empty for continuous actions."""
    if isinstance(action_space, spaces.Box):
        return []
    if isinstance(action_space, spaces.Discrete):
        return [int(action_space.n)]
    if isinstance(action_space, spaces.MultiDiscrete) and action_space.nvec.ndim == 1:
        return action_space.nvec.tolist()
    raise ValueError(
        f"DWCPolicy does not support the action space {action_space}: use Box, Discrete or a flat MultiDiscrete "
        "(MultiDiscrete([2] * n) stands in for MultiBinary(n))."
    )


def count_groups(action_space: spaces.Space) -> int:
    """One popcount group per continuous action, or per discrete choice."""
    return sum(choices(action_space)) or int(np.prod(action_space.shape or ()))


class PopcountHead(nn.Module):
    """``logit = exp(log_alpha) * (popcount / group_size - 1/2) + beta``, for each group.

    :param logit_limit: Clips the logits, as SB3 does under gSDE. 0 is no limit.
    """

    def __init__(self, groups: int, group_size: int, log_alpha_init: float, logit_limit: float) -> None:
        super().__init__()
        self.groups, self.group_size, self.logit_limit = groups, group_size, logit_limit
        self.log_alpha = nn.Parameter(th.full((groups,), log_alpha_init))
        self.beta = nn.Parameter(th.zeros(groups))

    def forward(self, popcounts: th.Tensor) -> th.Tensor:
        if not popcounts.is_cpu and _exact.get():
            return self._logits(popcounts.cpu(), self.log_alpha.cpu(), self.beta.cpu()).to(popcounts.device)
        return self._logits(popcounts, self.log_alpha, self.beta)

    def _logits(self, popcounts: th.Tensor, log_alpha: th.Tensor, beta: th.Tensor) -> th.Tensor:
        logits = log_alpha.exp() * (popcounts / self.group_size - 0.5) + beta
        return logits.clamp(-self.logit_limit, self.logit_limit) if self.logit_limit else logits


def exact_tanh(logits: th.Tensor) -> th.Tensor:
    """tanh through float64, as the last bit of float32's can depend on a sample's place in the batch."""
    if logits.is_cuda and not _exact.get():
        return logits.tanh()
    return logits.cpu().double().tanh().to(logits)
