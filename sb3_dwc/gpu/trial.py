"""A first trial of the float kernels of SAC's step, against torch on the CPU."""

from functools import cache

import torch as th

from sb3_dwc.gpu import gaussian, linear
from sb3_dwc.gpu.adam import Weights
from sb3_dwc.gpu.trust import TOLERANCE, on_trial
from sb3_dwc.policies.sac import LOG_STD_MAX, LOG_STD_MIN, SQUASH_EPSILON

Pairs = list[tuple[th.Tensor, th.Tensor]]  # the card's results, and torch's


@cache
def trust_floats(device: th.device) -> None:
    tolerance = TOLERANCE if linear.allows_tf32() else 1e-4
    with on_trial("The Triton kernels of SAC's step", "fused_update"):
        if not float_error(device, th.Generator().manual_seed(0), batch=35, width=33, actions=3) < tolerance:
            raise ArithmeticError("their results differ from torch's")


@th.inference_mode(False)
@th.enable_grad()
def float_error(device: th.device, draw: th.Generator, batch: int, width: int, actions: int) -> float:
    """The largest error of any result, relative to that result's largest entry."""
    pairs = [*_layers(device, draw, batch, width, actions), *_gaussian(device, draw, batch, actions)]
    errors = [
        (ours.cpu() - own).abs().max() / own.abs().max().clamp(min=1) for ours, own in pairs + _adam(device, draw)
    ]
    return th.stack(errors).max().item()


def _layers(device: th.device, draw: th.Generator, batch: int, width: int, units: int) -> Pairs:
    shapes = (batch, width), (units, width), (units,), (batch, units)
    *given, grad = (th.randn(2, *shape, generator=draw) for shape in shapes)
    inputs, weights, biases, own_grad = (tensor.to(device, copy=True) for tensor in (given[0].relu(), *given[1:], grad))
    ours = [linear.forward(inputs, weights, biases, relu=True), linear.to_inputs(own_grad, weights, inputs)]
    linear.to_weights(own_grad, inputs, weights, biases)
    sums = th.baddbmm(
        given[2].requires_grad_()[:, None], given[0].requires_grad_().relu(), given[1].requires_grad_().mT
    )
    return list(zip([*ours, weights, biases], [sums.relu(), *th.autograd.grad(sums, given, grad)], strict=True))


def _gaussian(device: th.device, draw: th.Generator, batch: int, actions: int) -> Pairs:
    # Small enough that no action saturates, where its log probability hangs on tanh's last bit.
    counts, spreads, noise, slopes = th.rand(4, batch, actions, generator=draw) - 0.5
    log_alpha, beta = th.rand(2, actions, generator=draw) - 0.5
    given = tuple(tensor.to(device) for tensor in (counts, spreads, noise, log_alpha, beta))
    head, ent_coef = [given[3].clone(), given[4].clone()], th.full((1,), 0.3, device=device)
    ours = [*gaussian.draw(given, 3), *gaussian.from_loss(given, 3, slopes.to(device), ent_coef, *head), *head]
    learnt = [tensor.requires_grad_() for tensor in (counts, spreads, log_alpha, beta)]
    std = (LOG_STD_MIN + (spreads.tanh() + 1) / 2 * (LOG_STD_MAX - LOG_STD_MIN)).exp()
    drawn = (log_alpha.exp() * (counts / 3 - 0.5) + beta + std * noise).tanh()
    log_probs = th.distributions.Normal(0, std).log_prob(std * noise) - (1 - drawn**2 + SQUASH_EPSILON).log()
    grads = th.autograd.grad((0.3 * log_probs - slopes * drawn).sum() / batch, learnt)
    return list(zip(ours, [drawn, log_probs, *grads], strict=True))


def _adam(device: th.device, draw: th.Generator) -> Pairs:
    start, *grads = th.randn(3, 3, 400, generator=draw)
    theirs, ours, target = start.clone(), start.to(device).requires_grad_(), start.to(device)
    optimizer, lagging = th.optim.Adam([theirs], lr=0.1), start
    weights = Weights([ours], th.optim.Adam([ours]), [target], [ours])
    for grad in grads:
        theirs.mul_(0.9).grad = grad
        optimizer.step()
        lagging = lagging.lerp(theirs.clamp_(-1, 1), 0.3)
        weights.grads[0].copy_(grad)
        settings = th.from_numpy(weights.next_step((0.1, 0.9, 0.999, 1e-8), shrink=0.9, tau=0.3))
        weights.step(settings.to(device), th.ones((), dtype=th.bool, device=device))
    return [(ours, theirs), (target, lagging)]
