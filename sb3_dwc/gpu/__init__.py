"""The controller's passes on a CUDA card. Modules that need Triton are imported on first use."""

from functools import cache
from importlib.util import find_spec

import torch as th


@cache
def has_triton() -> bool:
    return find_spec("triton") is not None


def has_kernels(tensor: th.Tensor) -> bool:
    return tensor.is_cuda and has_triton()
