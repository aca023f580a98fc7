"""One piece of arithmetic for NumPy's arrays on the host and for tensors on a card."""

from functools import cache
from typing import Any

import numpy as np
import torch as th

Array = Any  # either kind


class _Torch:
    """NumPy's functions for tensors, where torch has another name or meaning. None of them waits for the card."""

    def __getattr__(self, name: str) -> Any:
        return getattr(th, name)

    take_along_axis = staticmethod(th.take_along_dim)

    @staticmethod
    def put_along_axis(array: th.Tensor, indices: th.Tensor, values: th.Tensor, axis: int) -> None:
        array.scatter_(axis, indices, values)

    @staticmethod
    def argsort(array: th.Tensor, axis: int, kind: str) -> th.Tensor:
        return array.argsort(dim=axis, stable=kind == "stable")

    @staticmethod
    def maximum(array: th.Tensor, least: Any) -> th.Tensor:
        return array.clamp(min=least)

    @staticmethod
    def ldexp(array: th.Tensor, exponents: th.Tensor) -> th.Tensor:
        """The power of two is made from its bits, since ``pow`` need not be exact on a card."""
        return array * ((exponents.long().clamp(-1022, 1023) + 1023) << 52).view(th.float64)


def functions_for(array: Array) -> Any:
    return _Torch() if isinstance(array, th.Tensor) else np


def beside(constant: np.ndarray, array: Array) -> Array:
    """A constant as the kind of ``array`` and on its device. It is uploaded once, and must not be written."""
    if not isinstance(array, th.Tensor):
        return constant
    return _uploaded(constant.tobytes(), constant.dtype, constant.shape, array.device)


@cache
def _uploaded(content: bytes, dtype: np.dtype, shape: tuple[int, ...], device: th.device) -> th.Tensor:
    with th.inference_mode(False):
        return th.tensor(np.frombuffer(content, dtype).reshape(shape), device=device)
