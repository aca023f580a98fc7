"""The kernels of SAC's squashed Gaussian. Tensors are ``[sample, action]``, and ``spreads`` are the side net's sums."""

import math
from typing import Any

import torch as th
import triton
import triton.language as tl

from sb3_dwc.gpu.launch import kernel, launch, parts
from sb3_dwc.policies.sac import LOG_STD_MAX, LOG_STD_MIN, SQUASH_EPSILON

_HALF_RANGE, _MIDDLE = tl.constexpr((LOG_STD_MAX - LOG_STD_MIN) / 2), tl.constexpr((LOG_STD_MAX + LOG_STD_MIN) / 2)
_EPSILON, _LOG_PEAK = tl.constexpr(SQUASH_EPSILON), tl.constexpr(-0.5 * math.log(2 * math.pi))
_BLOCK = tl.constexpr(256)

Given = tuple[th.Tensor, ...]  # counts, spreads, noise, log_alpha and beta


@triton.jit
def _tanh(value: tl.tensor) -> Any:
    fading = tl.exp(-2 * tl.abs(value))
    return tl.where(value < 0, -1.0, 1.0) * (1 - 2 * fading / (1 + fading))


@triton.jit
def _steps(given: tl.tuple, at: tl.tensor, action: tl.tensor, real: tl.tensor, size: tl.tensor) -> Any:
    gain = tl.exp(tl.load(given[3] + action)) / size
    offset, unit = gain * (tl.load(given[0] + at, real, 0.0) - size / 2), _tanh(tl.load(given[1] + at, real, 0.0))
    noise, log_std = tl.load(given[2] + at, real, 0.0), unit * _HALF_RANGE + _MIDDLE
    jitter = tl.exp(log_std) * noise
    drawn = _tanh(offset + tl.load(given[4] + action) + jitter)
    return gain, offset, unit, jitter, drawn, -0.5 * noise * noise - log_std + _LOG_PEAK


@kernel
def _draw(
    given: tl.tuple, actions: tl.tensor, log_probs: tl.tensor, count: tl.int32, width: tl.int32, size: tl.int32
) -> None:
    at = tl.program_id(0) * _BLOCK + tl.arange(0, _BLOCK)
    _, _, _, _, drawn, log_prob = _steps(given, at, at % width, at < count, size)
    tl.store(actions + at, drawn, at < count)
    tl.store(log_probs + at, log_prob - tl.log(1 - drawn * drawn + _EPSILON), at < count)


def draw(given: Given, group_size: int) -> tuple[th.Tensor, th.Tensor]:
    """The actions, and the log probability of each."""
    actions, log_probs = th.empty_like(given[0]), th.empty_like(given[0])
    count = actions.numel()
    launch(_draw, (parts(count, _BLOCK),), given, actions, log_probs, count, actions.shape[1], group_size)
    return actions, log_probs


@kernel
def _from_loss(
    given: tl.tuple, slopes: tl.tensor, ent_coef: tl.tensor, grads: tl.tuple, batch: tl.int32, size: tl.int32
) -> None:
    action, share = tl.program_id(0), tl.load(ent_coef) / batch
    to_log_alpha, to_beta = tl.full((_BLOCK,), 0, tl.float32), tl.full((_BLOCK,), 0, tl.float32)
    for start in range(0, batch, _BLOCK):
        samples = start + tl.arange(0, _BLOCK)
        at, real = samples * tl.num_programs(0) + action, samples < batch
        gain, offset, unit, jitter, drawn, _ = _steps(given, at, action, real, size)
        room = 1 - drawn * drawn
        pull = 2 * share * drawn / (room + _EPSILON) - tl.load(slopes + at, real, 0.0) / batch
        to_mean = tl.where(real, pull * room, 0.0)
        tl.store(grads[0] + at, to_mean * gain, real)
        tl.store(grads[1] + at, (to_mean * jitter - share) * _HALF_RANGE * (1 - unit * unit), real)
        to_log_alpha += to_mean * offset
        to_beta += to_mean
    tl.store(grads[2] + action, tl.sum(to_log_alpha))
    tl.store(grads[3] + action, tl.sum(to_beta))


def from_loss(
    given: Given, group_size: int, slopes: th.Tensor, ent_coef: th.Tensor, *head: th.Tensor
) -> tuple[th.Tensor, th.Tensor]:
    """The gradients of the counts and the spreads. Those of ``log_alpha`` and ``beta`` go into ``head``."""
    grads = th.empty_like(slopes), th.empty_like(slopes)
    launch(_from_loss, (slopes.shape[1],), given, slopes, ent_coef, (*grads, *head), len(slopes), group_size)
    return grads
