"""Comparing the kernels with the definition at first use, since each card, driver and Triton compiles them anew."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import torch as th

_PROBES = 140  # more than one block of samples
TOLERANCE = 0.02  # of a gradient's largest entry. It leaves room for TF32, and a faulty kernel is off by far more.
_trusted: WeakKeyDictionary[Any, th.device] = WeakKeyDictionary()


@contextmanager
def on_trial(what: str, remedy: str) -> Iterator[None]:
    """Whatever goes wrong inside, the user learns how to do without it."""
    try:
        yield
    except Exception as error:
        raise RuntimeError(
            f"{what} failed a first trial on this GPU: {str(error).rstrip('.')}. Pass device='cpu', "
            f"or set {remedy}=False in policy_kwargs to do without on the GPU."
        ) from error


def trust(controller: Any) -> None:
    """Raise unless this controller's kernels give what the plain torch version gives on the CPU."""
    device = controller.head.beta.device
    if _trusted.get(controller) != device:
        with on_trial("The Triton kernels", "kernels"), th.inference_mode(False), th.enable_grad():
            _compare(controller, device)
        _trusted[controller] = device


def _compare(controller: Any, device: th.device) -> None:
    from sb3_dwc.gpu.network import Pass, parameters_of

    plain = copy.deepcopy(controller).cpu().requires_grad_()
    for owner in filter(None, (plain.architecture, plain.normalizer, plain.sums)):
        owner.kernels = False
    draw = th.Generator().manual_seed(0)
    noise = th.randn(_PROBES, len(plain.sensors), generator=draw)
    values = plain.normalizer.shift + 3 * noise * th.from_numpy(plain.normalizer.std).float()
    values[:4] = th.tensor([th.nan, th.inf, -th.inf, 0.0])[:, None]
    grad_counts = th.randn(_PROBES, plain.head.groups, generator=draw)
    inputs = plain.read(values).detach().requires_grad_()
    counts = plain.popcounts(inputs)
    *wanted, wanted_inputs = th.autograd.grad(counts, [*parameters_of(plain), inputs], grad_counts, allow_unused=True)

    with th.no_grad():
        own = [part(values.to(device)) for part in filter(None, (controller.normalizer, controller.sums))]
        made = Pass(controller, th.cat(own, dim=1))
        if not (th.equal(th.cat(own, dim=1).cpu(), inputs) and th.equal(made.counts.cpu(), counts)):
            raise ArithmeticError("their outputs differ from the definition's")
        grads = [th.empty(grad.shape, device=device) for grad in wanted]
        grad_inputs = made.backward(grad_counts.to(device), grads, to_inputs=True)
    for grad, reference in zip([*grads, grad_inputs], [*wanted, wanted_inputs], strict=True):
        if grad is not None and not (grad.cpu() - reference).abs().max() <= TOLERANCE * reference.abs().max():
            raise ArithmeticError("their gradients differ from the definition's")
