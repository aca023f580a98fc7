"""The controller's passes on a CUDA card. Modules that need Triton are imported on first use."""

from functools import cache
from importlib.util import find_spec

import torch as th


@cache
def has_triton() -> bool:
    return find_spec("triton") is not None


def has_kernels(tensor: th.Tensor) -> bool:
    return tensor.is_cuda and has_triton()


@cache
def has_usable_card() -> bool:
    """Whether the kernels run here. Triton needs a recent NVIDIA card and a C compiler, so they are tried."""
    if not (th.version.cuda and th.cuda.is_available() and has_triton()):
        return False
    try:
        from sb3_dwc.gpu.trial import trust_floats

        if is_recent := th.cuda.get_device_capability() >= (8, 0):
            trust_floats(th.zeros(1, device="cuda").device)
    except (ImportError, RuntimeError):
        return False
    return is_recent
